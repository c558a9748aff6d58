"""The paper's closed forms: updates under which each Fourier mode decays by itself."""

import numpy as np

from lhmc_cli.exact.covariance import Exponentials, from_deficit
from lhmc_cli.exact.forms import Linear, Quadratic, corners
from lhmc_cli.model.runs import Run


def lex_decay(run: Run, lam: np.ndarray, sines: np.ndarray | float = 0.0) -> np.ndarray:
    """−ln|M^D_p| per step, from λ_p and Σ sin p_μ.

    eq:x16 is M^D = (g − h + iσ)/(g + h + iσ), with g = 1 − ζ/2, h = tλ/2 and σ = t Σ sin p_μ.
    """
    rate = np.zeros(np.shape(lam))
    for zeta in run.zetas:
        t, g = run.hop(zeta), zeta.gap / 2
        h = t * lam / 2
        # At ζ_c the difference is zero, not the rounding error of its terms.
        difference = np.where(np.abs(g - h) < 1e-15 * g, 0, g - h)
        with np.errstate(divide="ignore"):
            rate += 0.5 * np.log1p(4 * g * h / (difference**2 + (t * sines) ** 2))
    return rate * run.every


def lex_linear(run: Run, form: Linear) -> Exponentials:
    """Lex at L = inf. Its total is also that of a single sweep in any fixed order (eq:x11)."""
    lam, power = form.modes(run)
    signs = np.prod([np.where(z.gap < run.hop(z) * lam, -1, 1) for z in run.zetas], axis=0)
    return Exponentials(power / lam, lex_decay(run, lam), signs ** (run.every % 2))


def random_decay(run: Run, lam: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rate and sign per step of (1 + f/V)^V, with f = −tλ; of e^f at L = inf."""
    rate, sign = np.zeros(lam.shape), np.ones(lam.shape)
    for zeta in run.zetas:
        if run.lattice.finite:
            volume = run.lattice.volume
            hit_rate, hit_sign = from_deficit(run.hop(zeta) * lam / float(volume))
            rate += float(volume) * hit_rate
            sign *= hit_sign ** (volume * run.every % 2)
        else:
            rate += run.hop(zeta) * lam
    return rate * run.every, sign


def random_linear(run: Run, form: Linear) -> Exponentials:
    lam, power = form.modes(run)
    return Exponentials(power / lam, *random_decay(run, lam))


def squares(run: Run, form: Quadratic) -> Exponentials:
    """mag2 and stag2 at L = inf, where the modes decouple: C of the square is C squared."""
    lam = corners(run)
    rate = random_decay(run, lam)[0] if run.scheme.kind == "random" else lex_decay(run, lam)
    return Exponentials(2 * (np.array([form.mag2, form.stag2]) / lam) ** 2, 2 * rate)


def sparse_linear(run: Run, a: np.ndarray) -> Exponentials:
    """One sweep in any order has A = −½ + r(2 − ζ)/2ζ. This is one pole with that sum."""
    Q, [zeta] = run.precision(), run.zetas
    v = Q.solve(a)
    r = (v @ (Q.D * v)) / (a @ v)
    return Exponentials(a @ v, *from_deficit(np.array(2 / (1 + r * zeta.gap / zeta.value))))
