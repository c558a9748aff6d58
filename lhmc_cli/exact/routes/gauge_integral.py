"""The free gauge field at L = inf: Gauss's rule over the blocks of ``gauge_blocks.py``.

The summand has a pole 1/p² at p = 0, which is cancelled by the volume of pyramids about that point.
The order rises until two results agree.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial, reduce

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import Refused
from lhmc_cli.exact.covariance import Covariance
from lhmc_cli.exact.routes.gauge_blocks import Summed, at_momenta
from lhmc_cli.model.observables import Term
from lhmc_cli.model.runs import Run

_ORDERS = (4, 6, 8, 11, 15, 20, 27, 36, 48, 64, 96, 128, 192, 256)  # points across a pyramid
_RADIAL = 3  # times as many along it
_LEAST_DIGITS, _MOST_DIGITS = 3, 5
USUAL_BLOCKS, _MOST_BLOCKS = 200_000, 1_500_000  # in a rule; more only to reach the least digits
_SMALL = 0.1  # an A or a C(t) below this has the decimals of one that size


def _rule(run: Run, term: Term, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Momenta and weights, on one of each two opposite pyramids, nearest to 0 first."""
    d, damping = run.lattice.d, sum(zeta.gap for zeta in run.zetas) / len(run.zetas)
    length = max(math.sqrt(8 * term.time), 1 / damping if damping else 1, *term.vector, 1)
    grading = math.asinh(math.pi * length)
    u, du = np.polynomial.legendre.leggauss(_RADIAL * order)
    r, dr = np.sinh(grading * (u + 1) / 2), np.cosh(grading * (u + 1) / 2) * du
    r /= math.sinh(grading)
    x, dx = np.polynomial.legendre.leggauss(order)
    face = np.stack(np.meshgrid(*[x] * (d - 1), indexing="ij"), -1).reshape(-1, d - 1)
    faces = np.concatenate([np.insert(face, axis, 1, axis=1) for axis in range(d)])
    areas = np.tile(reduce(np.multiply.outer, [dx] * (d - 1)).ravel(), d)
    box = np.full(d, math.pi)
    if run.scheme.kind != "lex":  # where p + π is the same block
        box[0] /= 2
    weights = np.outer(dr * r ** (d - 1), areas).ravel()
    return (r[:, None, None] * faces * box).reshape(-1, d), weights / weights.sum()


def of_order(run: Run, term: Term, order: int) -> Summed:
    return Summed(partial(at_momenta, run, term, *_rule(run, term, order)))


class Integral(Covariance):
    method = "gauge-integral"

    def __init__(self, run: Run, term: Term) -> None:
        self.run, self.term = run, term

    def _converged(self, what: str, find: Callable[[Summed], np.ndarray]) -> np.ndarray:
        d, last, digits = self.run.lattice.d, None, 0
        for order in _ORDERS:
            most = USUAL_BLOCKS if digits >= _LEAST_DIGITS else _MOST_BLOCKS
            if d * _RADIAL * order**d > most or digits >= _MOST_DIGITS:
                break
            found = find(of_order(self.run, self.term, order))
            if last is not None:
                change = np.max(np.abs(found - last) / np.maximum(np.abs(found), _SMALL))
                digits = int(-math.log10(max(change, 10.0**-_MOST_DIGITS)))
            last = found
        if digits < _LEAST_DIGITS:
            raise Refused(
                f"the integral over momenta does not reach {_LEAST_DIGITS} digits; try a smaller "
                "zeta, fewer lags or a finite L"
            )
        feedback.note(f"at L = inf, {digits} digits of {what} of {self.term.kind} hold")
        return found

    @cached_property
    def _A(self) -> float:
        if self.run.lattice.d == 2:  # where the pole cannot be integrated
            return math.inf
        return float(self._converged("A", lambda own: np.array(own.total() / own.variance())))

    def variance(self) -> float:
        return 1.0

    def total(self) -> float:
        return self._A

    def lags(self, n: int) -> np.ndarray:
        return self._converged("C(t)", lambda own: (values := own.lags(n)) / values[0])

    def rate(self) -> float:
        return 0.0
