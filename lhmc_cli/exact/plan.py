"""The choice of a route for a run and an observable.

Planning checks the limits, and leaves the work to the covariance that it returns. This file plans
the free field on a torus, where the Fourier transform serves. It hands other geometries, single
sites and sources to ``sparse_plan.py``, links to ``gauge_plan.py``, and global HMC to
``hmc_plan.py``. docs/explanations/methods.md has a table of the routes.

Most routes are imported only once they are chosen, so that a quick query stays quick.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from lhmc_cli.errors import Refused
from lhmc_cli.exact.covariance import Covariance, CovarianceSum, DeferredCovariance, never_decaying
from lhmc_cli.exact.forms import HigherForm, LinearForm, QuadraticForm, leading_terms, split_form
from lhmc_cli.exact.limits import (
    DEFAULT_REMEDY,
    CandidateRoute,
    ExactTask,
    cheapest,
    dense_cost,
    dense_products,
    double_precision_suffices,
    hermite_mag_task,
    require_free,
    require_precise,
)
from lhmc_cli.exact.routes import closed_form, pair_blocks
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.observables import Observable
from lhmc_cli.model.observables.exact_forms import ExactForm
from lhmc_cli.model.observables.names import check_observable
from lhmc_cli.model.runs import Run
from lhmc_cli.model.schemes import EVEN_ODD, FIXED_ORDERS, LEX
from lhmc_cli.model.theories.gauge import FreeGauge

# This is added to the cost of the compiled route, so that a small problem stays with NumPy.
_NUMBA_START_SECONDS = 0.05
_EXTENDED_SECONDS = 3e-7  # for each of the V³ terms in a product of matrices with 50 digits
_BLOCK_REMEDY = "try a smaller B, or lex at L = inf, which is its limit"


def plan(run: Run, observable: Observable, task: ExactTask) -> Covariance:
    """Choose the routes for an observable, and return its covariance.

    Parameters
    ----------
    run, observable
        A run of a free theory, and one of its observables.
    task
        What will be asked of the covariance. It may be unable to answer anything else.

    Raises
    ------
    Refused
        If there is no exact route, or it would need too much time or memory.
    LhmcError
        If the observable has no meaning for the run.
    """
    require_free(run)
    check_observable(observable, run)
    if isinstance(run.theory, FreeGauge):
        from lhmc_cli.exact.gauge_plan import gauge_plan

        return gauge_plan(run, observable, task)
    form = observable.exact_form(run.lattice)
    _check_higher_powers(run, form, task)
    run = _without_irrelevant_source(run, form)
    if run.hmc:
        from lhmc_cli.exact.hmc_plan import hmc_plan

        return hmc_plan(run, form, task)
    run = _in_scheme_of_paper(run)
    if form.sites or not run.stencilled:
        from lhmc_cli.exact.sparse_plan import sparse_plan

        return sparse_plan(run, form, task)
    return _plan_in_fourier_modes(run, form, task)


def _check_higher_powers(run: Run, form: ExactForm, task: ExactTask) -> None:
    """Refuse ``mag4`` and ``abs-mag`` where no route can serve them."""
    if task.kind == "poles" and form.abs_mag and not run.scheme.randomised:
        raise Refused("the C(t) of abs-mag has infinitely many poles; use --lags")
    if form.has_higher_powers and run.scheme.randomised:
        raise Refused(
            f"there is no exact route under {run.scheme.name}, where successive values of mag "
            "are not jointly Gaussian at any finite L; measure it with lhmc-simulate"
        )


def _without_irrelevant_source(run: Run, form: ExactForm) -> Run:
    """Drop a source that only adds a constant to the observable, and refuse one with no route."""
    if not run.source:
        return run
    if form.only_shifted_by_source:
        return replace(run, source=None)
    if form.has_higher_powers:
        raise Refused(
            "with a source, mag4 and abs-mag have no exact route; measure them with lhmc-simulate"
        )
    if not run.lattice.finite:
        raise Refused("with a source, a square has no exact route at L = inf; give a finite -L")
    return run


def _in_scheme_of_paper(run: Run) -> Run:
    """Return an equivalent run in one of the paper's schemes, or the same run if there is none."""
    kind, lattice = run.scheme.kind, run.lattice
    if kind == "colour" and run.geometry.periodic and lattice.even:
        return replace(run, scheme=EVEN_ODD)
    if kind == "snake" and lattice.d == 1:
        return replace(run, scheme=LEX)
    if kind == "snake" and not lattice.finite:
        raise Refused("snake has no exact route at L = inf; give a finite -L")
    if kind == "symmetric" and not lattice.finite:
        # The sweep back multiplies each mode by the conjugate of the forward factor M_p, and
        # observables see only its modulus.
        return replace(run, scheme=LEX, every=2 * run.every)
    return run


def _plan_in_fourier_modes(run: Run, form: ExactForm, task: ExactTask) -> Covariance:
    """Split an observable on a torus into its uncorrelated parts, and give each its route."""
    linear, quadratic, higher = split_form(form, run.mass)
    quadratics = [quadratic]
    if not run.lattice.finite:
        linear, quadratics, higher = leading_terms(linear, quadratic, higher)
        if run.scheme.kind == "random-lex":  # its limit is lex: eq. (30) of the paper (eq:y16)
            run = replace(run, scheme=LEX)
    parts = [_plan_linear(run, linear, task)] if linear else []
    parts += [_plan_quadratic(run, term, task) for term in quadratics if term]
    # Without noise, the M² component of the higher powers has already made the sum infinite.
    if higher and (run.ergodic or task.kind != "sum"):
        parts.append(_plan_higher(run, higher, task))
    return CovarianceSum(parts)


def _plan_linear(run: Run, form: LinearForm, task: ExactTask) -> Covariance:
    """Choose the route for the linear part of an observable."""
    kind, lattice = run.scheme.kind, run.lattice
    if form.has_many_momenta(lattice):  # every route then handles all V momenta
        task.check_cost(
            1e-7 * lattice.volume + 1e-9 * task.lags * lattice.volume, 80.0 * lattice.volume
        )
    if kind == "random":
        return DeferredCovariance(
            "closed-form", lambda: closed_form.random_linear_covariance(run, form)
        )
    if kind == "random-lex":
        from lhmc_cli.exact.routes import hadamard, mean_matrix

        task.check_cost(*hadamard.estimate_cost(run, form, task))
        return DeferredCovariance("mean-matrix", lambda: mean_matrix.linear_covariance(run, form))
    run.scheme.require_kind(*FIXED_ORDERS)
    return _plan_linear_in_fixed_order(run, form, task)


def _plan_linear_in_fixed_order(run: Run, form: LinearForm, task: ExactTask) -> Covariance:
    """Choose the route for a linear part, when every sweep has the same order."""
    kind, lattice = run.scheme.kind, run.lattice
    has_sum_of_lex = task.kind == "sum" and run.sweeps == 1  # as one sweep has in any order
    if has_sum_of_lex or (kind == "lex" and not lattice.finite):
        return DeferredCovariance(
            "closed-form", lambda: closed_form.lex_linear_covariance(run, form)
        )
    if kind == "even-odd":
        return pair_blocks.PairLinear(run, form)
    if kind == "local-lex" and not form.has_many_momenta(lattice):
        cell = _unit_cell(run, is_staggered=bool(form.stag))
        return _cheapest_linear(cell, form, task, _BLOCK_REMEDY)
    return _cheapest_linear(run, form, task, DEFAULT_REMEDY)


def _plan_quadratic(run: Run, form: QuadraticForm, task: ExactTask) -> Covariance:
    """Choose the route for a quadratic part of an observable."""
    kind, lattice = run.scheme.kind, run.lattice
    modes_decouple = not lattice.finite and kind in ("lex", "random")
    if modes_decouple and not form.extensive:
        return closed_form.squared_mode_covariance(run, form)
    if not run.ergodic and task.kind in ("sum", "rate"):
        return never_decaying()
    if not lattice.finite and form.extensive:
        from lhmc_cli.exact.routes import zone_integral

        return zone_integral.plan_covariance(run, form, task)
    if kind == "even-odd":
        return _plan_pair_blocks(run, form, task)
    if run.scheme.randomised:
        return _plan_randomised_quadratic(run, form, task)
    run.scheme.require_kind(*FIXED_ORDERS)
    if (
        kind == "local-lex"
        and form.is_translation_invariant(lattice)
        and not (form.extensive or form.modes)
    ):
        cell = _unit_cell(run, is_staggered=bool(form.stag2))
        return _cheapest_quadratic(cell, form, task, _BLOCK_REMEDY)
    return _cheapest_quadratic(run, form, task, DEFAULT_REMEDY)


def _plan_higher(run: Run, form: HigherForm, task: ExactTask) -> Covariance:
    """Plan the higher powers of ``mag``, which follow from the covariances of it and its square."""
    from lhmc_cli.exact.routes.hermite import MAX_STEPS, HermiteCovariance

    mag = _plan_linear(run, LinearForm(mag=1), hermite_mag_task(run, task, MAX_STEPS))
    mag2 = _plan_quadratic(run, QuadraticForm(mag2=1), task)
    return HermiteCovariance(form, run.mass, mag, mag2)


def _unit_cell(run: Run, is_staggered: bool) -> Run:
    """Return the smallest run that treats p = 0 as this run of ``local-lex:B`` does.

    That is lex on a single block. If p = π matters too and B is odd, it takes two blocks along
    each axis.
    """
    d, side = run.lattice.d, run.scheme.block
    if is_staggered and side % 2:
        return replace(run, lattice=Lattice(d, (2 * side,) * d))
    return replace(run, scheme=LEX, lattice=Lattice(d, (side,) * d))


def _plan_pair_blocks(run: Run, form: QuadraticForm, task: ExactTask) -> Covariance:
    """Plan a quadratic part under even-odd, which mixes a momentum p only with p + π."""
    blocks = run.lattice.volume if form.extensive else 1
    seconds_per_block = 5e-3 if task.kind == "poles" else 1e-6 + 2e-8 * task.lags
    task.check_cost(blocks * seconds_per_block + 1e-5 * task.lags, 200.0 * blocks)
    return DeferredCovariance("pair-blocks", lambda: pair_blocks.quadratic_covariance(run, form))


def _plan_randomised_quadratic(run: Run, form: QuadraticForm, task: ExactTask) -> Covariance:
    """Choose the route for a quadratic part, when the order is drawn anew for each sweep."""
    from lhmc_cli.exact.routes import hadamard, rank_one

    if not form.is_translation_invariant(run.lattice):
        return _plan_quadratic_matrix(run, form, task)
    if run.scheme.kind == "random":
        task.check_cost(*rank_one.estimate_cost(run, task))
        return DeferredCovariance("rank-one", lambda: rank_one.quadratic_covariance(run, form))
    run.scheme.require_kind("random-lex")
    require_precise(run, task)
    task.check_cost(*hadamard.estimate_cost(run, form, task))
    build = partial(hadamard.quadratic_covariance, run, form)
    return DeferredCovariance("hadamard", build, matrix_size=run.lattice.volume / 4)


def _plan_quadratic_matrix(run: Run, form: QuadraticForm, task: ExactTask) -> Covariance:
    """Plan the route through the whole mean of M⊗M, which has V² rows and needs no symmetry."""
    from lhmc_cli.exact.matrices.update import MAX_QUADRATIC
    from lhmc_cli.exact.routes import quadratic_matrix

    if run.lattice.volume > MAX_QUADRATIC:
        raise Refused(
            f"on an odd extent stag2 needs the quadratic matrix, which stops at "
            f"{MAX_QUADRATIC} sites; use even extents or lhmc-simulate"
        )
    require_precise(run, task)
    matrix_size = run.lattice.volume**2
    if task.needs_eigenvalues:
        task.spectral_seconds(matrix_size)  # only for its refusal of too large a matrix
    build = partial(quadratic_matrix.quadratic_covariance, run, form)
    return DeferredCovariance("quadratic-matrix", build, matrix_size)


def _cheapest_linear(run: Run, form: LinearForm, task: ExactTask, remedy: str) -> Covariance:
    """Return the cheapest of the routes that take a linear part in any fixed order."""
    from lhmc_cli.exact.routes import dense, sweeps

    cost = dense_cost(run, task, is_quadratic=False)
    routes: list[CandidateRoute] = [("dense", cost, partial(dense.linear_covariance, run, form))]
    require_precise(run, task)
    if not task.needs_eigenvalues:
        routes.append(_sweeps_route(run, form, task, partial(sweeps.SweptLinear, run, form)))
    return cheapest(routes, run, task, remedy)


def _cheapest_quadratic(run: Run, form: QuadraticForm, task: ExactTask, remedy: str) -> Covariance:
    """Return the cheapest of the routes that take a quadratic part in this fixed order."""
    from lhmc_cli.exact.routes import bloch, seam, stein, sweeps

    if task.kind == "sum" and not double_precision_suffices(run):
        return _plan_extended_precision(run, form, task, remedy)
    routes = list(seam.candidate_routes(run, form, task))
    if run.scheme.kind == "local-lex" and form.is_translation_invariant(run.lattice):
        cost = bloch.estimate_cost(run, task, bloch.block_count(run, form))
        routes.append(("bloch", cost, partial(bloch.quadratic_covariance, run, form)))
    # The dense cost of a spectral task refuses a large lattice, which smaller blocks may serve.
    if not (routes and task.needs_eigenvalues):
        cost = dense_cost(run, task, is_quadratic=True)
        routes.append(("stein", cost, partial(stein.quadratic_covariance, run, form)))
    require_precise(run, task)
    if not task.needs_eigenvalues:
        routes.append(_sweeps_route(run, form, task, partial(sweeps.SweptQuadratic, run, form)))
    return cheapest(routes, run, task, remedy)


def _sweeps_route(
    run: Run, form: LinearForm | QuadraticForm, task: ExactTask, build: Callable[[], Covariance]
) -> CandidateRoute:
    """Return the route of compiled sweeps without noise, with the compiler's start in its cost."""
    from lhmc_cli.exact.routes import sweeps

    seconds, n_bytes = sweeps.estimate_cost(run, form, task)
    return "sweeps", (seconds + _NUMBA_START_SECONDS, n_bytes), build


def _plan_extended_precision(
    run: Run, form: QuadraticForm, task: ExactTask, remedy: str
) -> Covariance:
    """Plan the sum of a quadratic part in 50 digits, for a ζ that is very near to 2."""
    from lhmc_cli.exact.routes import stein_extended

    products = dense_products(run, task, is_quadratic=True)
    seconds = _EXTENDED_SECONDS * products * float(run.lattice.volume) ** 3
    task.check_cost(seconds, 0, f"so near zeta = 2 it takes 50 digits; {remedy}")
    return stein_extended.ExtendedQuadratic(run, form)
