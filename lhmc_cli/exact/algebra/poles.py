"""Partial fractions of a covariance, with repeated roots.

Rounding splits a root of multiplicity k by about 1e-16^(1/k). So eigenvalues are grouped at
growing tolerances, and the first grouping whose poles give back Cov(t) is kept.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import lapack, schur
from scipy.sparse.csgraph import connected_components
from scipy.special import comb

from lhmc_cli.errors import Refused
from lhmc_cli.exact.covariance import Poles, iterate, joined

_TOLERANCES = (1e-10, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2, 3e-2, 1e-1, 3e-1)
_CHECKED_LAGS = 96
MAX_TERMS = 4_000_000


@dataclass(frozen=True)
class _Expansion:
    """M^t = Σ_j binomial(t, power_j) b_j^(t − power_j) R_j L_j, the R_j and L_j side by side."""

    b: np.ndarray
    power: np.ndarray
    right: np.ndarray
    left: np.ndarray
    starts: np.ndarray


def _expand(T: np.ndarray, Z: np.ndarray, tolerance: float) -> _Expansion:
    values = np.diag(T)
    count, labels = connected_components(np.abs(values[:, None] - values) < tolerance)
    terms = []
    for label in range(count):
        chosen = labels == label
        n = int(chosen.sum())
        S, U, *_ = lapack.ztrsen(chosen.astype(np.int32), T, Z, job="N")
        right, left = U[:, :n], U[:, :n].conj().T
        if n < len(T):
            X, scale, _ = lapack.ztrsyl(S[:n, :n], S[n:, n:], S[:n, n:], isgn=-1)
            left = left + X / scale @ U[:, n:].conj().T
        b = values[chosen].mean()
        for power in range(n):
            terms.append((b, power, right, left))
            right = right @ (S[:n, :n] - b * np.eye(n))
            if np.abs(right).max() < 1e-13:
                break
    b, power, rights, lefts = zip(*terms, strict=True)
    starts = np.cumsum([0, *(len(left) for left in lefts[:-1])])
    return _Expansion(np.array(b), np.array(power), np.hstack(rights), np.vstack(lefts), starts)


def evaluate(poles: Poles, n: int) -> np.ndarray:
    """The covariance for t = 0…n."""
    a, b, k = poles.a, poles.b, poles.power
    return np.array([np.sum(a * comb(t, k) * b ** np.maximum(t - k, 0)).real for t in range(n + 1)])


def _verified(M: np.ndarray, build: Callable[[_Expansion], Poles], truth: np.ndarray) -> Poles:
    T, Z = schur(M, output="complex")
    scale = np.abs(truth).max()
    for tolerance in _TOLERANCES:
        with np.errstate(all="ignore"):
            poles = merged(build(_expand(T, Z, tolerance)), scale)
            if np.abs(evaluate(poles, len(truth) - 1) - truth).max() <= 1e-10 * scale:
                return poles
    raise Refused("the poles are too ill-conditioned to give 8 digits; try a smaller L, or --lags")


def linear_poles(M: np.ndarray, u: np.ndarray, v: np.ndarray) -> Poles:
    """Of u·M^t v."""

    def build(x: _Expansion) -> Poles:
        return Poles(np.add.reduceat((u @ x.right) * (x.left @ v), x.starts), x.b, x.power)

    return _verified(M, build, iterate(v, lambda y: M @ y, lambda y: u @ y, _CHECKED_LAGS))


def quadratic_poles(M: np.ndarray, K: np.ndarray, W: np.ndarray) -> Poles:
    """Of tr(K M^t W M^t†)."""

    def build(x: _Expansion) -> Poles:
        pairs = (x.right.conj().T @ K @ x.right).T * (x.left @ W @ x.left.conj().T)
        a = np.add.reduceat(np.add.reduceat(pairs, x.starts, axis=0), x.starts, axis=1)
        return _products(a, x.b, x.power, x.b.conj(), x.power)

    truth = iterate(W, lambda X: M @ X @ M.conj().T, lambda X: np.vdot(K, X), _CHECKED_LAGS)
    return _verified(M, build, truth)


def multiplied(first: Poles, second: Poles) -> Poles:
    """The poles of the product of two normalised autocorrelations."""
    if first.a.size * second.a.size > MAX_TERMS:
        raise Refused(f"this C(t) has over {MAX_TERMS} poles; try a smaller L, or --lags")
    a = np.outer(first.a, second.a)
    return merged(_products(a, first.b, first.power, second.b, second.power), 1)


def _products(a: np.ndarray, b: np.ndarray, k: np.ndarray, c: np.ndarray, l: np.ndarray) -> Poles:
    """By binomial(t, k) binomial(t, l) = Σ_s binomial(s, k) binomial(k, s − l) binomial(t, s)."""
    pieces = []
    for i, j in product(np.unique(k).tolist(), np.unique(l).tolist()):
        x, y = b[k == i, None], c[None, l == j]
        for s in range(max(i, j), i + j + 1):
            factor = float(math.comb(s, i) * math.comb(i, s - j)) * x ** (s - i) * y ** (s - j)
            terms = (a[np.ix_(k == i, l == j)] * factor).ravel()
            pieces.append(Poles(terms, (x * y).ravel(), np.full(terms.size, s)))
    return joined(pieces)


def merged(poles: Poles, scale: float) -> Poles:
    """Equal poles added and empty ones dropped, slowest first. ``scale`` is the variance."""
    a, b = poles.a.astype(complex), poles.b.astype(complex)
    # Group by gaps, first along the real axis and then the imaginary, so no bin edge splits one.
    groups = poles.power
    for axis in (b.real, b.imag):
        order = np.lexsort((axis, groups))
        fresh = (np.diff(axis[order]) > 1e-13) | (np.diff(groups[order]) != 0)
        groups = np.empty_like(order)
        groups[order] = np.concatenate([[0], np.cumsum(fresh)])[: order.size]
    members = np.unique(groups, return_index=True)[1]
    a = np.bincount(groups, a.real) + 1j * np.bincount(groups, a.imag)
    b, power = b[members], poles.power[members]
    b = np.where(np.abs(b) < 1e-14, 0, b)
    real = np.abs(b.imag) < 1e-13
    a = np.where(real & (np.abs(a.imag) < 1e-9 * scale), a.real, a)
    b = np.where(real, b.real, b)
    order = np.lexsort((power, -b.imag.round(12), -np.abs(b).round(12)))
    order = order[np.abs(a[order]) > 1e-14 * scale]
    return Poles(a[order], b[order], power[order])
