"""The rows that lhmc-acf writes: for each quantity, and for each function of their means."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from itertools import zip_longest

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.analysis.covariance import waves_of, waves_wanted
from lhmc_cli.analysis.estimate import analyse
from lhmc_cli.analysis.expression import Expression, identifier
from lhmc_cli.analysis.lags import correlate
from lhmc_cli.analysis.linearise import Undefined, circular, function_of
from lhmc_cli.analysis.quantiles import deviation, quantiles
from lhmc_cli.analysis.series import Chains
from lhmc_cli.analysis.weights import reweighted
from lhmc_cli.errors import LhmcError
from lhmc_cli.model.runs import COLUMNS
from lhmc_cli.model.tunings import too_brief
from lhmc_cli.streams.output import Output
from lhmc_cli.streams.table import to_number
from lhmc_cli.tables import covariances, stages
from lhmc_cli.tables.series.chains import Quantity
from lhmc_cli.tables.series.samples import Discard, angle_doubt, kept, samples, weights_of
from lhmc_cli.workers import mapped

_SUMMARY = ["n", "mean", "mean_err", "A", "A_err", "tau_int", "n_eff", "method"]
_EACH_PROCESS = 32  # series, to repay starting it
_LONG = 2**20  # points; a longer series has threads of its own
_DIAGNOSED = ["A_upper", "rhat"]
_LAGS = ["t", "C", "C_err", "cumulative", "cumulative_err"]


@dataclass(frozen=True)
class Analysis:
    """What is asked of every series. With ``lags`` that is C(t), in place of the summary."""

    discard: Discard = field(default_factory=Discard)
    method: str = "ar"
    lags: int | None = None
    diagnose: bool = False
    tau_exp: float | None = None
    percentiles: tuple[float, ...] = ()
    covariance: bool = False


@dataclass(frozen=True)
class _Item:
    """A quantity; or with an ``expression``, a function of several."""

    cells: dict
    name: str
    of: dict[str, Quantity]
    expression: Expression | None = None

    @property
    def run(self) -> tuple:
        return run_of(self.cells)


def run_of(cells: dict) -> tuple:
    """What the series that were measured together share."""
    ours = "scheme" in cells and "zeta" in cells
    return tuple(item for item in cells.items() if ours and item[0] in COLUMNS)


def _items(found: list[Quantity], derived: dict[str, Expression]) -> Iterator[_Item]:
    """In order, with the functions of each group after its last quantity."""
    groups: dict[tuple, dict[str, Quantity]] = {}
    last = {quantity.group: quantity for quantity in found}
    for quantity in found:
        group = groups.setdefault(quantity.group, {})
        group[quantity.name] = quantity
        if quantity.shown:
            yield _Item(quantity.cells, quantity.name, {"": quantity})
        for name, expression in derived.items() if last[quantity.group] is quantity else []:
            if name in group and group[name].shown:
                raise LhmcError(f"--derive {name} has the name of a column; call it something else")
            cells = dict(quantity.group)
            used = expression.columns(list(group), _fixed(cells))
            yield _Item(cells, name, {n: group[own] for n, own in used.items()}, expression)


def _fixed(cells: dict) -> dict[str, float]:
    """An expression may use the numbers that name its run, as L and m."""
    return {identifier(n): float(cell) for n, cell in cells.items() if not isinstance(cell, str)}


def _results(found: list[Quantity], analysis: Analysis) -> list[str]:
    if analysis.lags is not None:
        return _LAGS
    names = [*_SUMMARY, "flag"]
    names += ["A_exact", "pull"] * any(quantity.exact is not None for quantity in found)
    names += _DIAGNOSED * analysis.diagnose
    levels = [f"q{p:g}{end}" for p in analysis.percentiles for end in ("", "_err")]
    return names + ["sd", *levels, "n_eff_tail"] * bool(levels)


def estimates(found: list[Quantity], derived: dict[str, Expression], analysis: Analysis) -> Output:
    keys = dict.fromkeys(name for quantity in found for name in quantity.cells)
    results = _results(found, analysis)
    if clash := [name for name in keys if name in results]:
        raise LhmcError(f"the column {clash[0]} has the name of a result; rename it")
    varying = [name for name in keys if len({quantity.cells.get(name) for quantity in found}) > 1]
    items = list(_items(found, derived))
    runs: dict[tuple, list[int]] = {}
    for i, item in enumerate(items):
        runs.setdefault(item.run, []).append(i)
    cuts: dict[tuple, list[int]] = {}
    if analysis.covariance:  # the rows of a run must then keep the same measurements
        covariances.allow(max(map(len, runs.values())))
        for run, members in runs.items():
            cuts[run] = common_cuts(
                [own for i in members for own in items[i].of.values()], analysis
            )

    def row(i: int) -> dict:
        item = items[i]
        run = stages.describe({name: item.cells[name] for name in varying if name in item.cells})
        label = f"{item.name} at {run}" if run else item.name
        waves = waves_wanted(len(runs[item.run])) * analysis.covariance
        try:
            own = cuts.get(item.run) or common_cuts(list(item.of.values()), analysis)
            return (
                item.cells | {"observable": item.name} | _cells(item, own, waves, analysis, label)
            )
        except LhmcError as error:
            raise LhmcError(f"{label}: {error}") from None

    longest = max(len(part) for quantity in found for part in quantity.parts)
    blocks = mapped(row, len(items), "series", len(items) // _EACH_PROCESS * (longest <= _LONG))
    for members in runs.values() if analysis.covariance else ():
        results = results + covariances.attach([blocks[i] for i in members])
    names = [*stages.in_order(keys), "observable", *results]
    return Output(list(dict.fromkeys(names)), blocks)


def common_cuts(found: list[Quantity], analysis: Analysis) -> list[int]:
    """For each chain, the most that any of these quantities must lose."""
    return [max(own) for own in zip_longest(*map(analysis.discard.cuts, found), fillvalue=0)]


def _intervals(chains: Chains, weights: Chains | None, analysis: Analysis) -> dict:
    found = quantiles(chains, weights, [p / 100 for p in analysis.percentiles], analysis.method)
    cells = {
        "sd": deviation(chains, weights),
        "n_eff_tail": np.fmin.reduce([q.n_eff for q in found]),
    }
    for p, own in zip(analysis.percentiles, found, strict=True):
        cells |= {f"q{p:g}": own.value, f"q{p:g}_err": own.error}
    return cells


def _unwrapped(chains: Chains, ends: tuple[float, float], centre: float) -> Chains:
    """Angles, each within half a turn of their mean."""
    half = (ends[1] - ends[0]) / 2
    return [centre - half + (x - centre + half) % (2 * half) for x in chains]


def _frozen(cells: dict, n: int) -> str | None:
    """For one of our runs. An observable can look sound while the energy has yet to change."""
    zetas = [to_number(part) for part in str(cells.get("zeta")).split("/")]
    if "scheme" not in cells or not all(zeta is not None and 0 < zeta <= 2 for zeta in zetas):
        return None
    if "spins" in cells and str(cells.get("clusters")).lower() == "true":
        return None  # which change the energy of spins too
    return too_brief(list(filter(None, zetas)), float(cells.get("sweeps") or len(zetas)), n)


def _cells(item: _Item, cuts: list[int], waves: int, analysis: Analysis, label: str) -> dict:
    parts = {
        name: kept(quantity, cuts[: len(quantity.parts)]) for name, quantity in item.of.items()
    }
    analysis.discard.note(cuts, label)
    first = next(iter(parts.values()))
    weights = weights_of(first)
    flags = [flag for quantity in item.of.values() for flag in quantity.flags]
    if doubt := _frozen(item.cells, sum(map(len, first))):
        flags.append("frozen")
        feedback.warn(f"{label}: frozen: {doubt}")
    try:
        series = {name: samples(own) for name, own in parts.items()}
        raw = series.get("")
        for name, own in item.of.items():
            checked = own.period or not item.expression
            if checked and (doubt := angle_doubt(series[name], own.period, parts[name][0].column)):
                flags.append("angle")
                feedback.warn(f"{label}: angle: {doubt}")
            if own.period:
                series[name] = circular(series[name], own.period, weights)
        chains, slopes = series.get("", []), {"": 1.0}
        if item.expression:
            chains, slopes = function_of(item.expression, series, _fixed(item.cells), weights)
    except Undefined as why:
        feedback.warn(f"{label}: nonfinite: {why}")
        return {"n": sum(map(len, first)), "method": analysis.method, "flag": "nonfinite"}
    places = [part.places for part in first]
    if analysis.lags is not None:
        found = correlate(
            reweighted(chains, weights), places, analysis.lags, analysis.method == "binning"
        )
        if np.isnan(found.C[0]):
            feedback.warn(f"{label}: undefined: it is constant, so C(t) is undefined")
        return {"t": np.arange(analysis.lags + 1), **asdict(found)}
    result = analyse(chains, places, analysis.method, analysis.diagnose, analysis.tau_exp, weights)
    for flag, reason in result.flags.items():
        feedback.warn(f"{label}: {flag}: {reason}{'; try --discard auto' * (flag == 'drift')}")
    cells = {name: getattr(result, name) for name in [*_SUMMARY, *_DIAGNOSED]}
    outside = (s * shift for n, s in slopes.items() if (shift := item.of[n].external) is not None)
    shifts = np.atleast_1d(sum(outside))
    cells["mean_err"] = math.hypot(result.mean_err, np.linalg.norm(shifts))
    if waves and result.mean_err > 0:
        amplitudes, lengths = waves_of(reweighted(chains, weights), waves), tuple(map(len, chains))
        pending = covariances.Pending(lengths, amplitudes, result.mean_err, shifts)
        cells[covariances.PENDING] = pending
    if raw and analysis.percentiles:
        ends = item.of[""].period
        cells |= _intervals(_unwrapped(raw, ends, result.mean) if ends else raw, weights, analysis)
    cells["flag"] = "+".join(dict.fromkeys([*result.flags, *flags])) or "ok"
    if not item.expression and (exact := item.of[""].exact) is not None:
        pull = (result.A - exact) / result.A_err if result.A_err > 0 else None
        cells |= {"A_exact": exact, "pull": pull}
    return cells
