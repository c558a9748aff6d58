"""The loop over steps for ``linked.py``: sweep, then measure."""

from typing import Any, NamedTuple

import numpy as np

from lhmc_cli.compiled.cache import kernel, piece
from lhmc_cli.compiled.vectors import LANES, fma, get, lane_sum, load, put, splat, store
from lhmc_cli.simulate.kernels.linked import differences, sweep
from lhmc_cli.simulate.kernels.sums import field_sum, power_sum, probe

KEYS = ("rejected", "sum", "square", "fourth", "links")


class Gauges(NamedTuple):
    """What to record: KEYS, of which the last three only if asked; each shift; each probe."""

    square: bool
    fourth: bool
    excess: np.ndarray  # the row sums of Q − m², laid out as the field; empty unless "links"
    shifts: np.ndarray
    probes: np.ndarray


@piece
def _write(out: np.ndarray, k: int, total: Any) -> None:
    """Lanes are partial sums of one chain, or the sums of eight."""
    if out.ndim == 1:
        out[k] += lane_sum(total)
    else:
        put(out, k, get(out, k) + total)


@kernel
def take_steps(
    plan: Any,
    rule: Any,
    field: np.ndarray,
    state: np.ndarray,
    weights: np.ndarray,
    every: int,
    gauges: Gauges,
    out: np.ndarray,
    snapshots: np.ndarray,
) -> None:
    """Take len(out) steps, adding to ``out``. ``weights`` has a row for each sweep of a cycle."""
    for step in range(len(out)):
        for n in range(every * len(weights)):
            w = weights[n % len(weights)]
            _write(out[step], 0, sweep(plan, rule, field, state, (w[0], w[1], w[2], w[3])))
        _write(out[step], 1, field_sum(field))
        if gauges.square:
            _write(out[step], 2, power_sum(field, 2))
        if gauges.fourth:
            _write(out[step], 3, power_sum(field, 4))
        if gauges.excess.size:
            total = splat(0.0)
            for i in range(0, field.size, LANES):
                total = fma(load(gauges.excess, i) * load(field, i), load(field, i), total)
            _write(out[step], 4, total)
            _write(out[step], 4, 0.5 * differences(plan, field))
        for k in range(len(gauges.shifts)):
            products = 0.0 * get(field, 0)
            for i in range(gauges.shifts.shape[1]):
                products = fma(get(field, i), get(field, gauges.shifts[k, i]), products)
            _write(out[step], 5 + k, products)
        for k in range(len(gauges.probes)):
            _write(out[step], 5 + len(gauges.shifts) + k, probe(field, gauges.probes, k))
        for i in range(0, field.size if len(snapshots) else 0, LANES):
            store(snapshots, step * field.size + i, load(field, i))
