"""Check the random number generator against its published outputs, and its noise statistically.

Each statistical check allows 5 standard deviations or p = 1e-6. There are some 400 of them, so
correct noise would fail about one seed in 3000.
"""

import numba
import numpy as np
import pytest
from scipy import stats

from lhmc_cli.compiled.vectors import aligned_zeros, load, sqrt, store
from lhmc_cli.model import make_run
from lhmc_cli.simulate.jobs import make_jobs
from lhmc_cli.simulate.kernels.noise import on_circle, radius_squared, xoshiro
from lhmc_cli.simulate.start import first_state
from tests.helpers.noise_kernels import normals, uniforms

MASK = 2**64 - 1


@numba.njit
def fill_words(state, out):
    """Fill ``out`` with the kernel's 64-bit words, eight lanes at a time. The state is kept."""
    generator = load(state, 0), load(state, 8), load(state, 16), load(state, 24)
    for i in range(0, out.size, 8):
        word, generator = xoshiro(generator)
        store(out, i, word)


@numba.njit
def box_muller(radius_words, angle_words, cosines, sines):
    """Fill the last two arrays with the kernel's r cos θ and r sin θ for each pair of words."""
    for i in range(0, len(radius_words), 8):
        x, y = on_circle(sqrt(radius_squared(load(radius_words, i))), load(angle_words, i))
        store(cosines, i, x)
        store(sines, i, y)


def plain_xoshiro(s, count):
    """Yield ``count`` outputs of xoshiro256++ in plain Python, from the list s of four words."""

    def rotate(x, k):
        """Rotate a 64-bit word to the left by k bits."""
        return (x << k | x >> (64 - k)) & MASK

    for _ in range(count):
        yield (rotate((s[0] + s[3]) & MASK, 23) + s[0]) & MASK
        t = s[1] << 17 & MASK
        s[2] ^= s[0]
        s[3] ^= s[1]
        s[1] ^= s[2]
        s[0] ^= s[3]
        s[2] ^= t
        s[3] = rotate(s[3], 45)


def seeded_state():
    """Return the state of the eight generators at the start of a seeded job, of shape (4, 8)."""
    options = {"n": 1, "chains": 1, "seed": 1, "start": "cold", "discard": 0}
    job = make_jobs([make_run(L=2, m=1)], [()], **options)[0]
    return first_state(job).generators


def test_known_outputs():
    """The state 1, 2, 3, 4 gives the first outputs of the reference implementation.

    Every lane also gives the same 1000 outputs as the generator in plain Python.
    """
    state = seeded_state()
    out = np.zeros((1000, 8), np.uint64)
    state[:, 0] = [1, 2, 3, 4]
    fill_words(state, out)
    known = [41943041, 58720359, 3588806011781223, 3591011842654386, 9228616714210784205]
    assert out[:5, 0].tolist() == known
    for lane in range(8):
        assert out[:, lane].tolist() == list(plain_xoshiro(state[:, lane].tolist(), 1000))


def test_the_transform_against_numpy():
    """The polynomial Box–Muller transform matches NumPy's, for random and for extreme words."""
    radius_words, angle_words = np.random.default_rng(1).integers(0, 2**64, (2, 2**20), np.uint64)
    powers = np.uint64(1) << np.arange(64, dtype=np.uint64)
    radius_words[:130] = np.r_[powers, ~powers + np.uint64(1), np.array([0, MASK], np.uint64)]
    radius_words[-4096:] |= np.uint64(MASK << 14 & MASK)  # the far tail, where errors are largest
    angle_words[200:202] = [0, MASK]
    x, y = np.zeros((2, len(radius_words)))
    box_muller(radius_words, angle_words, x, y)

    # The top 52 bits of a word make a uniform number. The lowest bit of an angle adds half a turn.
    sign = np.where(angle_words & 1, -1, 1)
    radius = np.sqrt(-2 * np.log(1 - (radius_words >> 12) / 2.0**52)) * sign
    angle = np.pi * ((angle_words >> 12) / 2.0**52 - 0.5)
    assert np.abs(x - radius * np.cos(angle)).max() < 1e-14
    assert np.abs(y - radius * np.sin(angle)).max() < 1e-14


@pytest.fixture(scope="module")
def noise():
    """Return 2^24 normal numbers from the kernel's generator."""
    out = aligned_zeros(2**24)
    normals(seeded_state(), out, len(out))
    return out


@pytest.mark.long
def test_moments(noise):
    """The first six moments are those of a unit Gaussian."""
    for k in range(1, 7):
        error = np.sqrt((stats.norm.moment(2 * k) - stats.norm.moment(k) ** 2) / len(noise))
        assert abs(np.mean(noise**k) - stats.norm.moment(k)) < 5 * error


def test_tails(noise):
    """The histogram passes a χ² test, and the counts beyond 3, 4 and 4.5 are a Gaussian's."""
    edges = np.r_[-np.inf, np.arange(-4.5, 4.6, 0.125), np.inf]
    expected = len(noise) * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(noise, edges)[0], expected).pvalue > 1e-6
    for cut in (3, 4, 4.5):
        expected = 2 * len(noise) * stats.norm.sf(cut)
        assert abs(np.sum(np.abs(noise) > cut) - expected) < 5 * expected**0.5


def test_lanes_and_neighbours_are_uncorrelated(noise):
    """The 16 numbers that are made together are uncorrelated, and so are their squares.

    The stream as a whole has no autocorrelation at lags up to 64.
    """
    rows = noise.reshape(-1, 16)
    for values in (rows, rows**2):
        correlations = np.corrcoef(values.T) - np.eye(16)
        assert np.abs(correlations).max() < 5 / len(rows) ** 0.5
    for lag in range(1, 65):
        assert abs(noise[lag:] @ noise[:-lag]) < 5 * len(noise) ** 0.5


def test_uniforms():
    """The uniform numbers lie in [0, 1), and fill 1000 bins evenly by a χ² test."""
    out = aligned_zeros(2**20)
    uniforms(seeded_state(), out, len(out))
    assert out.min() >= 0 and out.max() < 1
    assert stats.chisquare(np.bincount((out * 1000).astype(int))).pvalue > 1e-6
