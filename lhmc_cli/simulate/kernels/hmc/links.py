"""The dynamics of a gauge field. ``__init__.py`` describes the three functions.

The momentum of a link is held like a link, as the element X = ΣπᵃTᵃ of the Lie algebra. Since
tr TᵃTᵇ = −½δᵃᵇ, its kinetic energy ½Σπ² is ``algebra_dot(X, X)``.
"""

from typing import NamedTuple

import numpy as np

from lhmc_cli.compiled.cache import inline
from lhmc_cli.compiled.vectors import Real, any_less, broadcast
from lhmc_cli.simulate.kernels.gauge.algebra import (
    FREE_SIZE,
    Link,
    add_scaled,
    algebra_dot,
    algebra_part,
    dot,
    group_product,
    loop_action,
    plaquettes_starting_with,
    reunitarise,
    scale,
)
from lhmc_cli.simulate.kernels.gauge.exponential import exponential
from lhmc_cli.simulate.kernels.gauge.links import (
    Packs,
    Torus,
    load_links,
    store_links,
    upcoming_packs,
    zero_empty_lanes,
)
from lhmc_cli.simulate.kernels.gauge.staples import staple_sum, upper_staple

# The series in ``exponential`` is right to 1e-14 while no eigenvalue of X is larger than this.
_LARGEST_ANGLE = 0.45
_MOST_HALVINGS = 200  # which are enough for any length and coupling that a run can have


class LinkDynamics(NamedTuple):
    """Wilson's action.

    Attributes
    ----------
    torus
        The group and the layout of the field, which must be the standard one.
    beta
        The coupling β.
    force_factor
        The c in dX/dt = −c P(Ω), where Ω is the sum of a link's plaquettes and P projects onto the
        algebra. It is β/2N for SU(N), and β for the other groups.
    noise_factor
        What turns the algebra's part of a link of unit normal numbers into a momentum.
    angle_factor
        A bound on the square of the largest eigenvalue of X, divided by ``dot(X, X)``.
    """

    torus: Torus
    beta: float
    force_factor: float
    noise_factor: float
    angle_factor: float


@inline
def constrain_momenta(
    dynamics: LinkDynamics, field: np.ndarray, momenta: np.ndarray, pack: int
) -> None:
    """Project the noise onto the Lie algebra."""
    torus, packs = dynamics.torus, Packs(pack, pack)
    for mu in range(torus.d):
        X = scale(algebra_part(load_links(torus, momenta, packs, mu)), dynamics.noise_factor)
        store_links(torus, momenta, packs, mu, X)


@inline
def _group_element(dynamics: LinkDynamics, X: Link, time: float, packs: Packs) -> Link:
    """Return exp(time × X) for an X of any size, by halving the time and squaring the result."""
    squared_angle = zero_empty_lanes(dynamics.torus, packs, dynamics.angle_factor * dot(X, X))
    halvings = 0
    if len(dynamics.torus.identity) != FREE_SIZE:  # whose exponential is exact
        while halvings < _MOST_HALVINGS and any_less(_LARGEST_ANGLE**2, time**2 * squared_angle):
            time, halvings = time / 2, halvings + 1
    element = exponential(scale(X, time))
    for _ in range(halvings):
        element = reunitarise(group_product(element, element))
    return element


@inline
def kick_and_drift(
    dynamics: LinkDynamics,
    field: np.ndarray,
    moved: np.ndarray,
    momenta: np.ndarray,
    pack: int,
    kick: float,
    drift: float,
) -> None:
    """Apply the force of the plaquettes, and take each link U to exp(drift × X)U."""
    torus, packs = dynamics.torus, Packs(pack, pack)
    for mu in range(torus.d):
        U = load_links(torus, field, packs, mu)
        staples = staple_sum(torus, field, packs, mu, torus.d, upcoming_packs(torus, pack))
        gradient = algebra_part(plaquettes_starting_with(U, staples, 2.0 * (torus.d - 1)))
        X = add_scaled(
            load_links(torus, momenta, packs, mu), -kick * dynamics.force_factor, gradient
        )
        store_links(torus, momenta, packs, mu, X)
        new_U = group_product(_group_element(dynamics, X, drift, packs), U)
        store_links(torus, moved, packs, mu, reunitarise(new_U))


@inline
def energies(
    dynamics: LinkDynamics, field: np.ndarray, momenta: np.ndarray, pack: int
) -> tuple[Real, Real]:
    """Return the action of the plaquettes, and the kinetic energy of the links, at each site."""
    torus, packs = dynamics.torus, Packs(pack, pack)
    action = kinetic = broadcast(0.0)
    for mu in range(torus.d):
        X = load_links(torus, momenta, packs, mu)
        kinetic = kinetic + algebra_dot(X, X)
        for nu in range(mu):
            staple = upper_staple(torus, field, packs, mu, nu)
            action = action + loop_action(
                group_product(load_links(torus, field, packs, mu), staple)
            )
    action = zero_empty_lanes(torus, packs, dynamics.beta * action)
    return action, zero_empty_lanes(torus, packs, kinetic)
