"""A user's own linear sampler φ′ = Mφ + Pπ, where π is noise of unit variance.

It is given by M, and beside it P or the precision matrix Q of the target distribution, or both. The
stationary covariance Σ satisfies Σ = MΣMᵀ + PPᵀ, on average if each step draws one of several
updates. ``routes/mixture.py`` has the mathematics of that case.
"""

from functools import cached_property
from typing import Any

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError
from lhmc_cli.exact.covariance import Covariance, DeferredCovariance
from lhmc_cli.exact.limits import FLOPS, MAX_SECONDS, ExactTask
from lhmc_cli.exact.routes import mixture

OBSERVABLES = ("mag", "mag2", "phi2", "energy")  # that every sampler has
_TOLERANCE = 1e-7  # the relative error allowed in the symmetry of Q, and in the equation for Σ
_ROUNDING_BIAS = 1e-4  # a smaller relative bias from so small an error is put down to rounding
_BYTES_PER_ENTRY = 80.0  # the dense routes hold about ten copies of a matrix
_MAX_SPECTRAL_RADIUS = 1 - 1e-8  # of a stable M
_SETUP_PRODUCTS = 200  # the work that does not grow with the lags, as products of matrices
_NEGLIGIBLE_VARIANCE = 1e-14  # of the largest; the field does not vary in such a direction
_REMEDY = "try a smaller sampler"


class LinearSampler:
    """A linear Gaussian sampler φ′ = Mφ + Pπ, whose autocorrelations can be computed exactly.

    Give it in place of a run to ``integrated``, ``autocorrelation``, ``poles`` or
    ``exponential_time``. Its observables are ``mag``, ``mag2``, ``phi2`` and ``energy``, a vector a
    for a·φ, and a matrix K for φᵀKφ. ``energy`` is the action of the ``precision``. Without one it
    is that of whichever distribution the sampler has, which may not be the one that you meant.

    Parameters
    ----------
    M
        The update, of shape (n, n). With the shape (k, n, n), each step draws one of k updates with
        equal probability. Do not give the mean of those: quadratic observables would be wrong.
    P
        The weights of the unit Gaussian noise π, of shape (n, r), or (k, n, r) for each update.
    precision
        The matrix Q of the target distribution exp(−½φᵀQφ). Give P or this, or both. Without P,
        each update is taken to have the noise that keeps this distribution.
    auxiliary
        How many of the last variables are momenta or other helpers, which the observables leave
        out. If P is given, the precision may leave them out too.
    biased
        Whether to accept a sampler whose distribution is not the target, such as a Langevin step.
        Compare ``mean`` with ``target_mean`` to see the bias.
    max_seconds
        The work is refused if it is estimated to take longer.

    Attributes
    ----------
    size
        The number of variables in the field, which leaves out the auxiliary ones.
    covariance
        The stationary covariance of all n variables.
    notes
        The assumptions that the results so far have made, and that the arrays cannot confirm.

    Raises
    ------
    Refused
        If the work would need too much time or memory.
    LhmcError
        If an array is missing or malformed, M is unstable, or the arrays contradict each other.

    Examples
    --------
    >>> round(integrated(LinearSampler(M=[[0.8]], precision=[[1]]), "mag"), 9)
    4.0
    """

    def __init__(
        self,
        M: Any,
        P: Any = None,
        precision: Any = None,
        *,
        auxiliary: int = 0,
        biased: bool = False,
        max_seconds: float = MAX_SECONDS,
    ) -> None:
        """Check the arrays, with the cost before any heavy work, and find the covariance."""
        self.notes: list[str] = []
        if P is None and precision is None:
            raise LhmcError("a sampler needs P or precision beside M; add one")
        self._updates, noise_weights = _stack_updates(M, P)
        variables = self._updates.shape[-1]
        if auxiliary not in range(variables):
            raise LhmcError(
                f"auxiliary must be a whole number from 0 to {variables - 1}, not {auxiliary}"
            )
        self.size = variables - int(auxiliary)
        check_cost(self._updates.shape, ExactTask(max_seconds=max_seconds))

        mean_update = self._updates.mean(axis=0)
        self._linear_radius = _stable_radius(mean_update)
        self._deficit = np.eye(variables) - mean_update  # I − M, in which the routes take it
        self._second_moments = mixture.MomentMap(self._updates, order=2)
        if self._is_mixture:
            self._second_moments.require_stable()
        self._noise = (
            None if noise_weights is None else noise_weights @ noise_weights.swapaxes(1, 2)
        )
        self._target = None if precision is None else self._invert_precision(precision)
        self.covariance = self._find_covariance(biased)

    @property
    def _is_mixture(self) -> bool:
        """Whether a step draws one of several updates."""
        return len(self._updates) > 1

    def _invert_precision(self, precision: Any) -> np.ndarray:
        """Check the precision matrix, and return the covariance of the target."""
        Q, shape_of_M = real_array("precision", precision), self._deficit.shape
        shapes = {shape_of_M} if self._noise is None else {shape_of_M, (self.size, self.size)}
        if Q.shape not in shapes:
            other_shape = ", or that of the field alone" if len(shapes) > 1 else ""
            raise LhmcError(
                f"precision must have the shape of M, {shape_of_M}{other_shape}, not {Q.shape}"
            )
        is_asymmetric = np.abs(Q - Q.T).max() > _TOLERANCE * np.abs(Q).max()
        if is_asymmetric or np.linalg.eigvalsh(Q)[0] <= 0:
            raise LhmcError("precision must be symmetric and positive definite")
        return np.linalg.inv((Q + Q.T) / 2)

    def _find_covariance(self, may_be_biased: bool) -> np.ndarray:
        """Return the stationary covariance, and check it against the target if there is one."""
        target = self._target
        if self._noise is None:
            assert target is not None
            _require_possible_noise(self._updates, target)
            return target
        if target is not None and len(target) == len(self._deficit) and self._keeps(target):
            # In a slow sampler even so small a change in each step can add up to a real bias.
            excess = self._accumulate(self._changes(target).mean(axis=0))
            is_rounding = np.abs(_in_units_of(target, excess)).max() <= _ROUNDING_BIAS
            if is_rounding and not may_be_biased:
                return target
            sampled = target + excess
        else:
            sampled = self._accumulate(self._noise.mean(axis=0))
        if target is not None and not may_be_biased:
            self._require_unbiased(sampled, target)
        return sampled

    def _accumulate(self, source: np.ndarray) -> np.ndarray:
        """Return the covariance that builds up if each step adds this one."""
        from lhmc_cli.exact.routes.stein import solve_stein

        if self._is_mixture:
            return self._second_moments.solve(source)
        return solve_stein(self._deficit, source)

    def _changes(self, covariance: np.ndarray) -> np.ndarray:
        """Return by how much each update changes a covariance Σ, which is MΣMᵀ + PPᵀ − Σ."""
        return self._updates @ covariance @ self._updates.swapaxes(1, 2) + self._noise - covariance

    def _keeps(self, covariance: np.ndarray) -> bool:
        """Return whether every update keeps the Gaussian distribution that has this covariance."""
        return np.abs(_in_units_of(covariance, self._changes(covariance))).max() <= _TOLERANCE

    def _require_unbiased(self, sampled: np.ndarray, target: np.ndarray) -> None:
        """Raise ``LhmcError``, with the size of the bias, unless the target is what is sampled."""
        shared = slice(len(target))
        excess = _in_units_of(target, sampled[shared, shared] - target)
        if np.abs(excess).max() > _TOLERANCE:
            worst = max(np.linalg.eigvalsh(excess), key=abs)
            field = slice(self.size)
            action_ratio = (
                np.linalg.solve(target[field, field], sampled[field, field]).trace() / self.size
            )
            finding = (
                f"the mean action is biased by {100 * (action_ratio - 1):+.3g}%, and "
                f"the variance of one mode by {100 * worst:+.3g}%"
            )
        elif not self._keeps(sampled) and self._is_mixture:
            finding = "the covariance is right, but the distribution is not Gaussian"
        else:
            return
        raise LhmcError(
            f"M and P are inconsistent with precision: {finding}; correct them, or accept that "
            "with --bias, which in Python is biased=True"
        )

    def _coefficients(self, observable: Any) -> np.ndarray:
        """Return the vector a of a linear observable, or the symmetric matrix K of a quadratic one.

        Either is padded with zeros for the auxiliary variables.
        """
        variables = len(self._deficit)
        if observable is None or isinstance(observable, str):
            coefficients = self._named_coefficients(observable or "mag2")
        else:
            coefficients = real_array("an observable", observable)
        if not self.fits_observable(coefficients.shape):
            raise LhmcError(
                f"an observable must be a vector or a matrix of size {self.size}, "
                f"not of shape {coefficients.shape}"
            )
        coefficients = np.pad(coefficients, (0, variables - len(coefficients)))
        return (coefficients + coefficients.T) / 2

    def fits_observable(self, shape: tuple[int, ...]) -> bool:
        """Return whether this is the shape of an observable, of the field or of all variables."""
        return any(shape in [(size,), (size, size)] for size in (self.size, len(self._deficit)))

    def _named_coefficients(self, name: str) -> np.ndarray:
        """Return the vector or the matrix of one of ``OBSERVABLES``."""
        mag_vector = np.full(self.size, self.size**-0.5)
        if name == "mag":
            return mag_vector
        if name == "mag2":
            return np.outer(mag_vector, mag_vector)
        if name == "phi2":
            return np.eye(self.size) / self.size
        if name == "energy":
            covariance = self.covariance if self._target is None else self._target
            return np.linalg.pinv(covariance[: self.size, : self.size], hermitian=True) / 2
        raise LhmcError(
            f"this sampler has no observable '{name}'; use {', '.join(OBSERVABLES)}, "
            f"or a vector or matrix of size {self.size}"
        )

    def mean(self, observable: Any = None) -> float:
        """Return the sampler's mean of a name, a vector or a matrix. The default is ``mag2``."""
        return _mean_in(self.covariance, self._coefficients(observable))

    def target_mean(self, observable: Any = None) -> float:
        """Return an observable's mean under the target, which needs its precision matrix."""
        if self._target is None:
            raise LhmcError("the bias needs the target distribution; add its matrix as precision")
        coefficients = self._coefficients(observable)
        if coefficients[len(self._target) :].any():
            raise LhmcError("the precision leaves out variables on which the observable depends")
        return _mean_in(self._target, coefficients)

    def plan(self, observable: Any, task: ExactTask) -> Covariance:
        """Check the cost of a task, and return an observable's covariance. This is internal.

        Raises
        ------
        Refused
            If the task would need too much time or memory.
        LhmcError
            If there is no such observable, or its array is not real and finite.
        """
        from lhmc_cli.exact.routes.dense import DenseLinear
        from lhmc_cli.exact.routes.stein import DenseQuadratic

        coefficients, sigma = self._coefficients(observable), self.covariance
        check_cost(self._updates.shape, task)
        if coefficients.ndim == 1:
            return DenseLinear(self._deficit, coefficients, sigma @ coefficients)
        self._note_assumptions(observable)
        K = coefficients
        W = 2 * sigma @ K @ sigma  # the covariance of φφᵀ with φᵀKφ, in a Gaussian field
        if self._is_mixture:
            return self._plan_mixture(K, W, task)
        return DeferredCovariance(  # the route takes a stack of blocks
            "stein", lambda: DenseQuadratic(self._deficit[None], K[None], W[None])
        )

    def _note_assumptions(self, observable: Any) -> None:
        """Say what the result for a quadratic observable rests on, which the arrays cannot show."""
        if self._noise is None and not self._is_mixture:
            self._note(
                "with no P, M is assumed not to be random. If it is the mean of a random update, "
                "quadratic observables are wrong; stack the updates along a first axis instead"
            )
        if self._target is None and isinstance(observable, str) and observable == "energy":
            self._note(
                "energy is the action of the distribution that M and P sample, which for a step "
                "like Langevin's is biased; add the target's precision, and see --bias"
            )

    def _note(self, message: str) -> None:
        """Give a note, and keep it for a caller in Python, where notes are not shown."""
        feedback.note(message)
        if message not in self.notes:
            self.notes.append(message)

    def _plan_mixture(self, K: np.ndarray, W: np.ndarray, task: ExactTask) -> Covariance:
        """Return the covariance of φᵀKφ under a mixture, given the W of a Gaussian field."""
        count, variables, _ = self._updates.shape
        if task.needs_eigenvalues:
            task.check_cost(
                task.spectral_seconds(variables**2), _BYTES_PER_ENTRY * variables**4, _REMEDY
            )
        if self._noise is not None and not self._keeps(self.covariance):
            task.check_cost(
                *mixture.moment_cost(count, variables, order=4),
                "the updates keep different distributions, which needs the field's fourth moments; "
                f"{_REMEDY}, or a linear observable",
            )
            W = W + np.tensordot(self._fourth_cumulant, K, 2)
        return mixture.MixtureQuadratic(self._second_moments, K, W)

    @cached_property
    def _fourth_cumulant(self) -> np.ndarray:
        """The fourth cumulant of a mixture whose distribution is not Gaussian."""
        return mixture.fourth_cumulant(self._updates, self._changes(self.covariance))

    def slowest_time(self, task: ExactTask) -> float:
        """Return the longest exponential time of a linear or quadratic observable (internal).

        Raises
        ------
        Refused
            If the eigenvalues of a mixture would cost more than the task allows.
        """
        radius = self._linear_radius
        if self._is_mixture:
            products = self._second_moments.size
            task.check_cost(
                task.spectral_seconds(products), _BYTES_PER_ENTRY * products**2, _REMEDY
            )
            eigenvalues = 1 - np.linalg.eigvals(self._second_moments.deficit)
            radius = max(radius, np.abs(eigenvalues).max())
        return float(-1 / np.log(radius)) if radius else 0.0


def real_array(name: str, values: Any) -> np.ndarray:
    """Return a dense or sparse array as floats, or raise ``LhmcError`` unless real and finite."""
    try:
        array = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
    except ValueError:  # its rows differ in length
        array = np.array(None)
    if array.dtype.kind not in "fiub" or not np.all(np.isfinite(array)):
        advice = "; use the position basis" if array.dtype.kind == "c" else ""
        raise LhmcError(f"{name} must hold finite real numbers{advice}")
    return array.astype(float)


def _stack_updates(M: Any, P: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """Check the shapes of M and of any P, and give both the same first axis for the updates."""
    M = real_array("M", M)
    if M.ndim not in (2, 3) or M.shape[-1] != M.shape[-2] or not M.size:
        raise LhmcError(f"M must be a square matrix, or a stack of them, not of shape {M.shape}")
    size = M.shape[-1]
    updates = M.reshape(-1, size, size)
    if P is None:
        return updates, None
    P = real_array("P", P)
    if P.ndim not in (2, 3) or P.shape[-2] != size or not len(P):
        raise LhmcError(f"P must be a matrix with {size} rows, not of shape {P.shape}")
    if M.ndim == P.ndim == 3 and len(M) != len(P):
        raise LhmcError(f"M has {len(M)} updates but P has {len(P)}; give a P for each, or one")
    count = max(len(updates), len(P) if P.ndim == 3 else 1)
    return np.broadcast_to(M, (count, size, size)), np.broadcast_to(P, (count, *P.shape[-2:]))


def check_cost(shape_of_M: tuple[int, ...], task: ExactTask) -> None:
    """Raise ``Refused`` if a task needs too much time or memory for an M of this shape."""
    size = shape_of_M[-1] if shape_of_M else 0
    count = shape_of_M[0] if len(shape_of_M) == 3 else 1
    seconds = (_SETUP_PRODUCTS + 2 * task.lags) * 2 * size**3 / FLOPS
    n_bytes = _BYTES_PER_ENTRY * count * size**2
    if count > 1:
        mixture_seconds, mixture_bytes = mixture.moment_cost(count, size, 2, task.lags)
        seconds, n_bytes = seconds + mixture_seconds, n_bytes + mixture_bytes
    if task.needs_eigenvalues:
        seconds += task.spectral_seconds(size)
    task.check_cost(seconds, n_bytes, _REMEDY)


def _stable_radius(M: np.ndarray) -> float:
    """Return the spectral radius of an update, or raise ``LhmcError`` if it is unstable."""
    radius = float(np.abs(np.linalg.eigvals(M)).max())
    if radius > _MAX_SPECTRAL_RADIUS:
        raise LhmcError(
            f"the sampler is unstable: M has spectral radius {radius:.10g}, "
            "which must be below 1 - 1e-8"
        )
    return radius


def _in_units_of(covariance: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Express matrices in a basis where a covariance is I, so that small directions count too."""
    scales = np.sqrt(np.abs(np.diag(covariance)))
    scales[scales == 0] = 1
    variances, directions = np.linalg.eigh(covariance / np.outer(scales, scales))
    floor = _NEGLIGIBLE_VARIANCE * max(variances[-1], 1)
    whitening = directions / np.sqrt(np.maximum(variances, floor)) / scales[:, None]
    return whitening.T @ matrices @ whitening


def _require_possible_noise(updates: np.ndarray, target: np.ndarray) -> None:
    """Raise ``LhmcError`` unless Σ = MΣMᵀ + PPᵀ can hold for each update, with some P."""
    needed_noise = _in_units_of(target, target - updates @ target @ updates.swapaxes(1, 2))
    lowest = np.linalg.eigvalsh(needed_noise).min()
    if lowest < -_TOLERANCE:
        raise LhmcError(
            "M is inconsistent with precision: no noise can keep that distribution, "
            f"since Sigma - M Sigma M^T has a negative eigenvalue ({lowest:.3g} of Sigma)"
        )


def _mean_in(covariance: np.ndarray, coefficients: np.ndarray) -> float:
    """Return the mean of a·φ or of φᵀKφ, in a distribution of mean zero with this covariance."""
    if coefficients.ndim == 1:
        return 0.0
    size = len(covariance)
    return float(np.vdot(coefficients[:size, :size], covariance))
