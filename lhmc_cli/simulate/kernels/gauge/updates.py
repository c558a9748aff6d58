"""The update of a link, given the sum of its staples.

With its staples fixed, a link of U(1) is an O(2) spin, and a link of SU(2) an O(4) spin. As a unit
vector s it has the density exp(β h·s), where the local field h is the Hermitian conjugate of the
staples. So the rule is that of ``spins.py``. SU(N) updates its SU(2) subgroups in turn
(Cabibbo and Marinari, 1982): each multiplies the link from the left by a matrix R of the subgroup,
and R is a spin that starts from the identity. The free field has the paper's Gaussian update.

At ζ = 2 the update is a reflection, which draws no noise, and ``reflect_link`` does it for one
vector. Any other ζ gives a *noisy* update, in which each line of arithmetic waits for the one
before. To keep the processor busy, it works on a *batch* of up to four independent vectors at once.
Each has a *slot*, which is eight lanes of a wide vector in scratch memory. There are three steps:

1. ``put_in_slot`` prepares the spin and the local field of one vector, and stores them in its slot.
2. ``update_batch`` updates all of the slots at once.
3. ``take_from_slot`` returns the new links of one vector.

These three and ``reflect_link`` each have an implementation for the free field, one for U(1) and
SU(2), one for SU(3), and one for any larger SU(N). The end of this module chooses between them.
"""

from typing import NamedTuple

import numpy as np

from lhmc_cli.compiled.cache import inline
from lhmc_cli.compiled.formulas import load_tuple, load_wide_tuple, store_tuple
from lhmc_cli.compiled.matrices import ALL_LANES, row_count
from lhmc_cli.compiled.vectors import LANES, Mask, less_mask, popcount, sqrt
from lhmc_cli.simulate.kernels.gauge.algebra import (
    SU2_SIZE,
    SU3_SIZE,
    Link,
    add_scaled,
    add_to_first_component,
    dagger,
    dispatch_by_group,
    dot,
    make_subgroup_formulas,
    matrix_product,
    rotate_column,
    scale,
    subgroup_field,
)
from lhmc_cli.simulate.kernels.gauge.noise import TaskNoise, load_normals, load_uniform
from lhmc_cli.simulate.kernels.spins import (
    NUDGE,
    SpinRule,
    SpinUpdate,
    at_least,
    begin_spin_update,
    finish_spin_update,
)
from lhmc_cli.simulate.kernels.updates import Weights

MAX_BATCH_VECTORS = 4  # the most vectors in a batch, which together fill the widest one
_BATCH_LANES = MAX_BATCH_VECTORS * LANES

# The sections of ``Batch.slots``, by their flat positions. Each has one wide vector for each number
# of what it holds.
_SPINS = 0  # the spins s
_FIELDS = _SPINS + SU2_SIZE * _BATCH_LANES  # their local fields h
_NORMALS = _FIELDS + SU2_SIZE * _BATCH_LANES  # the noise for their proposals
_UNIFORMS = _NORMALS + SU2_SIZE * _BATCH_LANES  # the numbers for their Metropolis tests
_LINKS = _UNIFORMS + _BATCH_LANES  # for SU(3), the links U
_PLAQUETTES = _LINKS + SU3_SIZE * _BATCH_LANES  # for SU(3), the sums W = U × staples
# A large group also keeps U and W from ``_LINKS`` on, but has all the numbers of a slot together.

_SU2_IDENTITY = (1.0, 0.0, 0.0, 0.0)
_COMPLEX = (0.0, 0.0)  # a tuple of the length of a complex number, as ``load_tuple`` wants one
# The three subgroups of SU(3), named by their rows, in the order in which an update takes them.
_local_field_01, _rotate_01 = make_subgroup_formulas(0, 1)
_local_field_12, _rotate_12 = make_subgroup_formulas(1, 2)
_local_field_02, _rotate_02 = make_subgroup_formulas(0, 2)


def slots_size(link_size: int) -> int:
    """Return the number of floats in all sections of the slots, for links of so many numbers."""
    return _LINKS + 2 * link_size * _BATCH_LANES


class Batch(NamedTuple):
    """All that a noisy update needs for a batch of independent vectors, apart from their links.

    Attributes
    ----------
    rule
        The rule for a spin, which also holds the coupling β.
    weights
        The coefficients of the update, for this sweep's ζ.
    slots
        The worker's scratch memory for the slots, of at least ``slots_size`` floats.
    noise
        The random numbers for the whole task to which the batch belongs.
    first_vector, n_vectors
        The number in the sweep of the batch's first vector, and how many it has: from 1 to
        ``MAX_BATCH_VECTORS``.
    """

    rule: SpinRule
    weights: Weights
    slots: np.ndarray
    noise: TaskNoise
    first_vector: int
    n_vectors: int


@inline
def _read_slot(batch: Batch, section: int, slot: int, like: Link) -> Link:
    """Return one slot's numbers from a section of the slots. There are as many as ``like`` has."""
    return load_tuple(batch.slots, section + slot * LANES, _BATCH_LANES, like)


@inline
def _write_slot(batch: Batch, section: int, slot: int, numbers: Link) -> None:
    """Store one slot's numbers in a section of the slots."""
    store_tuple(batch.slots, section + slot * LANES, _BATCH_LANES, numbers, ALL_LANES)


@inline
def _reflect_about(s: Link, h: Link) -> Link:
    """Return 2 (h·s) h/(h·h) − s, which is the spin s reflected about the direction of h."""
    h = add_to_first_component(h, NUDGE)  # so that h has a direction even where it vanishes
    projection = dot(h, s) / at_least(dot(h, h), NUDGE**2)
    return add_scaled(scale(s, -1.0), projection + projection, h)


@inline
def _update_spins(batch: Batch, like: Link, beta: float, subgroup: int, lanes: Mask) -> int:
    """Give the spins in all slots a noisy update, and return the number of rejections.

    The spins have the density exp(β h·s), and as many components as ``like``. ``subgroup`` is the
    number of updates that these links have had before in this sweep. Rejections count only in the
    mask ``lanes``, since the other lanes hold no link that is being updated.
    """
    for slot in range(batch.n_vectors):
        vector = batch.first_vector + slot
        _write_slot(batch, _NORMALS, slot, load_normals(batch.noise, vector, subgroup, like))
        _write_slot(batch, _UNIFORMS, slot, load_uniform(batch.noise, vector, subgroup))
    s = load_wide_tuple(batch.slots, _SPINS, _BATCH_LANES, like)
    h = load_wide_tuple(batch.slots, _FIELDS, _BATCH_LANES, like)
    h = add_to_first_component(scale(h, beta), NUDGE)
    old: SpinUpdate = begin_spin_update(
        batch.rule, at_least(dot(h, h), NUDGE**2), dot(h, s), batch.weights
    )

    # Propose a new tangent vector u, from the part of s that is perpendicular to h and from noise.
    gaussian = load_wide_tuple(batch.slots, _NORMALS, _BATCH_LANES, like)
    noise = scale(gaussian, batch.weights.kick)
    perpendicular = add_scaled(s, -old.parallel, h)
    u = add_scaled(noise, old.kept, perpendicular)

    # Accept or reject it. The weight of the old spin is 1 after a rejection, and otherwise 0.
    (uniform,) = load_wide_tuple(batch.slots, _UNIFORMS, 0, (0.0,))
    s_weight, u_weight, h_weight = finish_spin_update(
        batch.rule, old, dot(u, u), dot(u, h), uniform
    )
    new_s = add_scaled(add_scaled(scale(s, s_weight), u_weight, u), h_weight, h)
    store_tuple(batch.slots, _SPINS, _BATCH_LANES, new_s, ALL_LANES)
    return popcount(less_mask(0.0, s_weight) & lanes)


# The free field.


@inline
def _reflect_free(A: Link, staples: Link, d: int, batch: Batch) -> Link:
    """Reflect A about its conditional mean, which is −staples/(2(d − 1))."""
    return add_scaled(scale(A, -1.0), -1 / (d - 1), staples)


@inline
def _put_in_slot_free(A: Link, staples: Link, d: int, batch: Batch, slot: int) -> None:
    """Do the whole noisy update of a free link, and store the new link in the slot.

    This is eq. (2) of the paper (eq:d20). A link lies in 2(d − 1) plaquettes, so ω² = 2(d − 1) β,
    and the force is F = −β × staples.
    """
    n_plaquettes = 2 * (d - 1)
    weights = batch.weights
    mean = add_scaled(scale(A, weights.keep), -weights.zeta / n_plaquettes, staples)
    gaussian = load_normals(batch.noise, batch.first_vector + slot, 0, mean)
    width = weights.kick / sqrt(n_plaquettes * batch.rule.beta)
    _write_slot(batch, _SPINS, slot, add_scaled(mean, width, gaussian))


@inline
def _update_batch_free(identity: Link, batch: Batch, lanes: Mask) -> int:
    """Return 0 rejections. The slots already hold the new links, and a Gaussian needs no test."""
    return 0


# U(1) and SU(2), whose links are spins.


@inline
def _reflect_spin(U: Link, staples: Link, d: int, batch: Batch) -> Link:
    """Reflect the link about its local field."""
    return _reflect_about(U, dagger(staples))


@inline
def _put_in_slot_spin(U: Link, staples: Link, d: int, batch: Batch, slot: int) -> None:
    """Store the link as the slot's spin, and the conjugate of its staples as the local field."""
    _write_slot(batch, _SPINS, slot, U)
    _write_slot(batch, _FIELDS, slot, dagger(staples))


@inline
def _update_batch_spin(identity: Link, batch: Batch, lanes: Mask) -> int:
    """Update the spins in the slots, and return the number of rejections."""
    return _update_spins(batch, identity, batch.rule.beta, 0, lanes)


@inline
def _take_from_slot_spin(identity: Link, batch: Batch, slot: int) -> Link:
    """Return the slot's spin, which is the new link. This serves the free field too."""
    return _read_slot(batch, _SPINS, slot, identity)


# SU(3). W = U × staples is the sum of the link's plaquettes, so a rotation of U rotates W as well.


@inline
def _reflect_su3(U: Link, staples: Link, d: int, batch: Batch) -> Link:
    """Reflect the link in each of the three subgroups in turn."""
    W = matrix_product(U, staples)
    R = _reflect_about(_SU2_IDENTITY, _local_field_01(W))
    U, W = _rotate_01(R, U), _rotate_01(R, W)
    R = _reflect_about(_SU2_IDENTITY, _local_field_12(W))
    U, W = _rotate_12(R, U), _rotate_12(R, W)
    return _rotate_02(_reflect_about(_SU2_IDENTITY, _local_field_02(W)), U)


@inline
def _put_in_slot_su3(U: Link, staples: Link, d: int, batch: Batch, slot: int) -> None:
    """Store U and W in the slot, with the spin and the local field of the first subgroup."""
    W = matrix_product(U, staples)
    _write_slot(batch, _LINKS, slot, U)
    _write_slot(batch, _PLAQUETTES, slot, W)
    _write_slot(batch, _SPINS, slot, scale(_SU2_IDENTITY, 1.0))
    _write_slot(batch, _FIELDS, slot, _local_field_01(W))


@inline
def _update_batch_su3(identity: Link, batch: Batch, lanes: Mask) -> int:
    """Update the three subgroups in turn, and return the number of rejections in all of them.

    After each of the first two, the new spin R rotates the link, and the slot is prepared for the
    next subgroup. The rotation by the last R is left to ``_take_from_slot_su3``.
    """
    n_rejected = 0
    for subgroup in range(3):
        # The density is exp(β Re tr RW/3), so the spin's coupling is β/3.
        n_rejected += _update_spins(batch, _SU2_IDENTITY, batch.rule.beta / 3, subgroup, lanes)
        for slot in range(batch.n_vectors if subgroup < 2 else 0):
            R = _read_slot(batch, _SPINS, slot, _SU2_IDENTITY)
            U = _read_slot(batch, _LINKS, slot, identity)
            W = _read_slot(batch, _PLAQUETTES, slot, identity)
            if subgroup == 0:
                W = _rotate_01(R, W)
                _write_slot(batch, _PLAQUETTES, slot, W)
                _write_slot(batch, _LINKS, slot, _rotate_01(R, U))
                _write_slot(batch, _FIELDS, slot, _local_field_12(W))
            else:
                _write_slot(batch, _LINKS, slot, _rotate_12(R, U))
                _write_slot(batch, _FIELDS, slot, _local_field_02(_rotate_12(R, W)))
            _write_slot(batch, _SPINS, slot, scale(_SU2_IDENTITY, 1.0))
    return n_rejected


@inline
def _take_from_slot_su3(identity: Link, batch: Batch, slot: int) -> Link:
    """Return the slot's link, rotated by the new spin of the last subgroup."""
    R = _read_slot(batch, _SPINS, slot, _SU2_IDENTITY)
    return _rotate_02(R, _read_slot(batch, _LINKS, slot, identity))


# Any larger SU(N). U and W stay in a slot's memory, where a loop can choose the rows of a subgroup.
# The subgroups come in the order of ``GaugeGroup.subgroups``: rows i and i + gap, by rising gaps.


@inline
def _entry_position(N: int, slot: int, matrix: int, row: int, column: int) -> int:
    """Return where an entry lies in the slots. ``matrix`` is 0 for U, and 1 for W."""
    return _LINKS + (((2 * slot + matrix) * N + row) * N + column) * 2 * LANES


@inline
def _read_entry(batch: Batch, position: int) -> tuple:
    """Return the complex number at a position in the slots."""
    return load_tuple(batch.slots, position, LANES, _COMPLEX)


@inline
def _local_field_large(batch: Batch, N: int, slot: int, i: int, j: int) -> Link:
    """Return the local field of a slot's link in the subgroup of rows i and j."""
    return subgroup_field(  # each + joins two tuples
        _read_entry(batch, _entry_position(N, slot, 1, i, i))
        + _read_entry(batch, _entry_position(N, slot, 1, i, j))
        + _read_entry(batch, _entry_position(N, slot, 1, j, i))
        + _read_entry(batch, _entry_position(N, slot, 1, j, j))
    )


@inline
def _rotate_large(batch: Batch, N: int, slot: int, i: int, j: int, R: Link) -> None:
    """Multiply rows i and j of a slot's W and U by the SU(2) matrix R."""
    for matrix in (1, 0):  # the next subgroup waits for W, and not for U
        for column in range(N):
            upper = _entry_position(N, slot, matrix, i, column)
            lower = _entry_position(N, slot, matrix, j, column)
            rotated = rotate_column(R, _read_entry(batch, upper) + _read_entry(batch, lower))
            store_tuple(batch.slots, upper, LANES, rotated[:2], ALL_LANES)
            store_tuple(batch.slots, lower, LANES, rotated[2:], ALL_LANES)


@inline
def _put_in_slot_large(U: Link, staples: Link, d: int, batch: Batch, slot: int) -> None:
    """Store U and W in the slot."""
    N = row_count(U)
    store_tuple(batch.slots, _entry_position(N, slot, 0, 0, 0), LANES, U, ALL_LANES)
    W = matrix_product(U, staples)
    store_tuple(batch.slots, _entry_position(N, slot, 1, 0, 0), LANES, W, ALL_LANES)


@inline
def _take_from_slot_large(identity: Link, batch: Batch, slot: int) -> Link:
    """Return the slot's U."""
    position = _entry_position(row_count(identity), slot, 0, 0, 0)
    return load_tuple(batch.slots, position, LANES, identity)


@inline
def _reflect_large(U: Link, staples: Link, d: int, batch: Batch) -> Link:
    """Reflect the link in each subgroup in turn. This uses the memory of the first slot."""
    N = row_count(U)
    _put_in_slot_large(U, staples, d, batch, 0)
    for gap in range(1, N):
        for i in range(N - gap):
            R = _reflect_about(_SU2_IDENTITY, _local_field_large(batch, N, 0, i, i + gap))
            _rotate_large(batch, N, 0, i, i + gap, R)
    return _take_from_slot_large(U, batch, 0)


@inline
def _update_batch_large(identity: Link, batch: Batch, lanes: Mask) -> int:
    """Update the subgroups in turn, and return the number of rejections in all of them."""
    N = row_count(identity)
    n_rejected = subgroup = 0
    for gap in range(1, N):
        for i in range(N - gap):
            for slot in range(batch.n_vectors):
                _write_slot(batch, _SPINS, slot, scale(_SU2_IDENTITY, 1.0))
                _write_slot(batch, _FIELDS, slot, _local_field_large(batch, N, slot, i, i + gap))
            coupling = batch.rule.beta / N  # since the density is exp(β Re tr RW/N)
            n_rejected += _update_spins(batch, _SU2_IDENTITY, coupling, subgroup, lanes)
            subgroup += 1
            for slot in range(batch.n_vectors):
                R = _read_slot(batch, _SPINS, slot, _SU2_IDENTITY)
                _rotate_large(batch, N, slot, i, i + gap, R)
    return n_rejected


# reflect_link(U, staples, d, batch) returns the links of a vector after the update at ζ = 2.
reflect_link = dispatch_by_group(_reflect_free, _reflect_spin, _reflect_su3, _reflect_large)
# put_in_slot(U, staples, d, batch, slot) prepares the links of a vector for a noisy update.
put_in_slot = dispatch_by_group(
    _put_in_slot_free, _put_in_slot_spin, _put_in_slot_su3, _put_in_slot_large
)
# update_batch(identity, batch, lanes) updates every slot, and returns the number of rejections in
# the mask ``lanes``, which has eight bits for each slot.
update_batch = dispatch_by_group(
    _update_batch_free, _update_batch_spin, _update_batch_su3, _update_batch_large
)
# take_from_slot(identity, batch, slot) returns the new links of a vector.
take_from_slot = dispatch_by_group(
    _take_from_slot_spin, _take_from_slot_spin, _take_from_slot_su3, _take_from_slot_large
)
