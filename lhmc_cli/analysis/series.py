"""Chains of measurements, standardised, and their pooled lagged products."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import accumulate, groupby, islice, pairwise
from typing import Any

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.machine import available_cores

Chains = Sequence[np.ndarray]
Places = Sequence[np.ndarray | None]  # for a chain with gaps, the step of each of its points
_LONGEST_GAP = 100
_BATCH = 2**18  # points transformed at a time, to stay in cache


@dataclass(frozen=True)
class Series:
    """``chains`` hold (x − mean)/scale, of variance 1 over all; a constant has scale 0."""

    chains: list[np.ndarray]
    mean: float
    scale: float

    @property
    def n(self) -> int:
        return length(self.chains)


def length(chains: Chains) -> int:
    return sum(map(len, chains))


def as_numbers(data: Any) -> np.ndarray:
    try:
        if np.iscomplexobj(data):
            raise TypeError
        masked = isinstance(data, np.ma.MaskedArray)
        return data.astype(float).filled(np.nan) if masked else np.asarray(data, float)
    except (TypeError, ValueError):
        raise LhmcError("the data must be real numbers, in rows of one length") from None


def as_chains(data: Any) -> list[np.ndarray]:
    """One series, a 2-D array with a chain in each row, or a list of chains of any lengths."""
    if hasattr(data, "columns"):  # a DataFrame, whose columns are quantities and not chains
        if len(data.columns) != 1:
            raise LhmcError("give one column of the DataFrame, or use lhmc_cli.frames.summary")
        data = data.iloc[:, 0]
    if isinstance(data, np.ma.MaskedArray) and data.ndim in (1, 2):
        data = list(np.ma.atleast_2d(data))
    if isinstance(data, list | tuple):  # what is masked is left out
        data = [own.compressed() if np.ma.isMA(own) and own.ndim == 1 else own for own in data]
    nested = isinstance(data, list | tuple) and len(data) and np.ndim(data[0])
    whole = [as_numbers(chain) for chain in data] if nested else as_numbers(data)
    chains = list(whole) if nested or np.ndim(whole) == 2 else [as_numbers(whole)]
    if any(chain.ndim != 1 for chain in chains) or not length(chains):
        raise LhmcError("the data must be one series of numbers, or a list of such chains")
    return [chain for chain in chains if len(chain)]


def standardise(chains: Chains) -> Series:
    """Exact in the offset, and safe from overflow at any scale."""
    x = np.concatenate(chains, dtype=float)
    views = [x[start:stop] for start, stop in pairwise(accumulate(map(len, chains), initial=0))]
    low, high = float(x.min()), float(x.max())
    if not (math.isfinite(low) and math.isfinite(high)):
        raise LhmcError("the series has a nan or an infinity; remove it")
    middle, unit = low / 2 + high / 2, high / 2 - low / 2
    x -= middle
    if unit == 0:
        return Series(views, low, 0.0)
    x /= unit
    offset = x.sum() / len(x)
    x -= offset
    spread = math.sqrt(np.einsum("i,i", x, x) / len(x))
    x *= 1 / spread
    return Series(views, float(middle + unit * offset), unit * spread)


def block_means(chain: np.ndarray, size: int) -> np.ndarray:
    """Means of consecutive blocks; an incomplete last block is left out."""
    return np.einsum("ij->i", chain[: len(chain) // size * size].reshape(-1, size)) / size


def fft_size(least: int) -> int:
    return 1 << max(int(least) - 1, 1).bit_length()


def lag_products(chains: Chains, lags: int) -> np.ndarray:
    """Σ_i x_i x_(i+t) for t = 0…lags, summed over chains, in time n log(lags)."""
    products = np.zeros(lags + 1)
    for size, equal in groupby(sorted(chains, key=len), len):
        top = min(lags, size - 1)
        if size > max(_BATCH, 8 * top):
            products[: top + 1] += sum(_blocked(chain, top) for chain in equal)
        while size and (batch := list(islice(equal, 1 + _BATCH // size))):
            modes = np.fft.rfft(batch, fft_size(size + top))
            products[: top + 1] += np.fft.irfft((modes.real**2 + modes.imag**2).sum(axis=0))[
                : top + 1
            ]
    return products


def _blocked(chain: np.ndarray, lags: int) -> np.ndarray:
    """Each block against itself and the next, whose transform differs only by alternating signs."""
    size = fft_size(max(lags, 1024))
    stride = max(_BATCH, size)

    def batch(start: int) -> tuple[np.ndarray, np.ndarray]:
        piece = chain[start : start + stride + size]
        piece = np.pad(piece, (0, stride + size - len(piece)))
        modes = np.fft.rfft(piece.reshape(-1, size), 2 * size)
        own = modes[:-1].conj()
        return np.einsum("ij,ij->j", own, modes[:-1]), np.einsum("ij,ij->j", own, modes[1:])

    spectrum, signs = np.zeros(size + 1, complex), 1 - 2 * (np.arange(size + 1) % 2)
    with ThreadPoolExecutor(min(available_cores(), 8)) as pool:
        for own, following in pool.map(batch, range(0, len(chain), stride)):
            spectrum += own + signs * following
    return np.fft.irfft(spectrum)[: lags + 1]


def pair_counts(chains: Chains, lags: int, present: Chains | None = None) -> np.ndarray:
    """How many products enter at each lag. ``present`` is 0 where a point is missing, else 1."""
    if present is not None:
        return lag_products(present, lags).round()
    lengths, repeats = np.unique([len(chain) for chain in chains], return_counts=True)
    return repeats @ np.maximum(lengths[:, None] - np.arange(lags + 1), 0)


def laid_out(chains: Chains, places: Places | None) -> tuple[list[np.ndarray], Chains | None]:
    """The chains on their own time axis, and if points are missing, where they are present.

    A missing point is 0, so that it adds to no product. A long gap ends a stretch.
    """
    filled, present = [], []
    for chain, own in zip(chains, places or [None] * len(chains), strict=True):
        if own is None:
            filled.append(chain)
            continue
        cuts = np.flatnonzero(np.diff(own) > _LONGEST_GAP) + 1
        for x, where in zip(np.split(chain, cuts), np.split(own, cuts), strict=True):
            filled.append(np.bincount(where - where[0], x))
            present.append((len(filled) - 1, np.bincount(where - where[0]).astype(float)))
    masks = dict(present)
    if all(mask.all() for mask in masks.values()):
        return filled, None
    return filled, [masks.get(i, np.ones(len(x))) for i, x in enumerate(filled)]
