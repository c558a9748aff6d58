"""The cluster updates of Swendsen and Wang, and of Wolff.

Both act on an Ising model that is embedded in the field (Brower and Tamayo, 1989; Wolff, 1989).
Its spins are the signs of σ, which is a scalar field itself, or the component of O(N) spins along a
random axis. An edge of weight J is bound with the probability 1 − exp(−2Jσσ′), if that is positive,
and a cluster of bound sites is flipped by reversing σ.
"""

from __future__ import annotations  # so that numpy.random is not imported until it is used

from dataclasses import dataclass

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.model.moves.base import Move
from lhmc_cli.model.parameters import Cells, Parameter, truth_value
from lhmc_cli.model.theories.base import System
from lhmc_cli.model.theories.free import Free
from lhmc_cli.model.theories.quartic import Quartic
from lhmc_cli.model.theories.sites import SiteTheory, hopping
from lhmc_cli.model.theories.spins import Spins

WOLFF = "wolff"  # the cell in the column ``clusters``, which is true for Swendsen and Wang's

ALL_CLUSTERS = Parameter(
    "clusters",
    ("--clusters",),
    "End each step with a Swendsen-Wang update, which flips whole clusters of sites.",
    switch="true",
)
SINGLE_CLUSTERS = Parameter(
    "clusters", ("--wolff",), "End each step with some of Wolff's single clusters.", switch=WOLFF
)


class _EmbeddedIsing:
    """One random choice of the axis and of the bonds, for a field with a row for each site.

    Attributes
    ----------
    cluster
        The number of each site's cluster.
    flip_cost
        By how much the source's part of the action rises if that site is flipped.
    """

    def __init__(self, system: System, phi: np.ndarray, rng: np.random.Generator) -> None:
        """Draw the axis and the bonds, and find the clusters."""
        from scipy.sparse import coo_array, triu
        from scipy.sparse.csgraph import connected_components

        assert isinstance(system.theory, SiteTheory)
        self.phi = phi
        self.axis = rng.standard_normal(phi.shape[1])
        self.axis /= np.linalg.norm(self.axis)
        sigma = phi @ self.axis
        self.flip_cost = 2 * system.source_values() * self.axis[0] * sigma

        edges = triu(hopping(system.geometry, system.lattice).W, format="coo")
        bond_cost = 2 * system.theory.edge_weight * edges.data * sigma[edges.row] * sigma[edges.col]
        is_bound = rng.exponential(size=edges.nnz) < bond_cost
        ends = edges.row[is_bound], edges.col[is_bound]
        bonds = coo_array((np.ones(is_bound.sum()), ends), edges.shape)
        self.cluster = connected_components(bonds, directed=False)[1]

    def flip(self, sites: np.ndarray) -> None:
        """Reflect the field, in place, at the sites that a boolean array selects."""
        self.phi[sites] -= 2 * np.outer(self.phi[sites] @ self.axis, self.axis)


class ClusterMove(Move):
    """A cluster update. It needs an action that, but for the source, is even in each σ alone."""

    name = "cluster update"
    theories = (Free, Quartic, Spins)


@dataclass(frozen=True)
class SwendsenWang(ClusterMove):
    """Flip each cluster with the probability ½, unless the source holds one of its sites."""

    parameters = (ALL_CLUSTERS,)

    def apply(self, system: System, field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        phi = field.reshape(system.lattice.volume, -1)
        ising = _EmbeddedIsing(system, phi, rng)
        is_flipped = rng.random(ising.cluster.max() + 1) < 0.5
        is_held = rng.exponential(size=len(phi)) < ising.flip_cost
        is_flipped[ising.cluster[is_held]] = False
        ising.flip(is_flipped[ising.cluster])
        return phi.reshape(field.shape)


@dataclass(frozen=True)
class Wolff(ClusterMove):
    """Flip the cluster of a random site, ``count`` times. The source has Metropolis's veto."""

    count: int

    parameters = (SINGLE_CLUSTERS,)

    def apply(self, system: System, field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        phi = field.reshape(system.lattice.volume, -1)
        for _ in range(self.count):
            ising = _EmbeddedIsing(system, phi, rng)
            members = ising.cluster == ising.cluster[rng.integers(len(phi))]
            if rng.exponential() > ising.flip_cost[members].sum():
                ising.flip(members)
        return phi.reshape(field.shape)


def parse_clusters(cells: Cells) -> bool | str:
    """Return the value of ``Run.clusters`` that the cells ask for, or raise ``LhmcError``."""
    text = cells.get("clusters", "false")
    if text.strip().lower() == WOLFF:
        return WOLFF
    try:
        return truth_value(text, "clusters")
    except LhmcError:
        raise LhmcError(f"clusters must be true, false or {WOLFF}, not '{text}'") from None
