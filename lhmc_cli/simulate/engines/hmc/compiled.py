"""The movers whose trajectories are compiled from end to end: for scalars, spins and links."""

import math
from typing import Any

import numpy as np

from lhmc_cli.compiled.threads import TILES, run_parallel
from lhmc_cli.compiled.vectors import LANES, aligned_zeros
from lhmc_cli.model.moves.hmc import HybridMonteCarlo, kicks_and_drifts
from lhmc_cli.model.runs import Run
from lhmc_cli.model.theories.gauge import GaugeTheory
from lhmc_cli.simulate.engines.gauge import build_torus
from lhmc_cli.simulate.engines.hmc import Outcomes, Position
from lhmc_cli.simulate.engines.hmc.neighbour_tables import build_neighbours, pack_count
from lhmc_cli.simulate.engines.recording import SnapshotBuffer
from lhmc_cli.simulate.engines.support import HMC
from lhmc_cli.simulate.kernels.gauge.algebra import SU3_SIZE
from lhmc_cli.simulate.kernels.gauge.links import Torus
from lhmc_cli.simulate.kernels.hmc import trajectories
from lhmc_cli.simulate.kernels.hmc.links import LinkDynamics
from lhmc_cli.simulate.kernels.hmc.neighbours import RowNeighbours
from lhmc_cli.simulate.kernels.hmc.scalars import ScalarDynamics
from lhmc_cli.simulate.kernels.hmc.spins import SpinDynamics
from lhmc_cli.simulate.kernels.noise import NORMALS_PER_DRAW

# A tile has at least this many numbers of the field. A change would change the series of a seed.
_TILE_NUMBERS = 2**12


class CompiledMover:
    """A ``Mover`` whose kernel takes the field as it is packed.

    Parameters
    ----------
    run
        The run.
    dynamics
        The action, as one of the NamedTuples that ``kernels/hmc`` knows.
    n_packs
        The number of packs in the kernel's field.
    blank_field
        Any field in the kernel's layout, which gives the lanes without a site their values.
    """

    def __init__(self, run: Run, dynamics: Any, n_packs: int, blank_field: np.ndarray) -> None:
        size = blank_field.size
        self.dynamics, self.most_threads = dynamics, HMC.most_threads(run)
        self.field, midway, end = (aligned_zeros(size) for _ in range(3))
        self.field[:] = midway[:] = end[:] = blank_field
        self.space = trajectories.Workspace(
            n_packs=n_packs,
            midway=midway,
            end=end,
            momenta=aligned_zeros(math.ceil(size / NORMALS_PER_DRAW) * NORMALS_PER_DRAW),
            sums=np.zeros((2, 2, min(max(size // _TILE_NUMBERS, 1), TILES))),
        )
        self._snapshot_buffer = SnapshotBuffer()

    def load(self, packed: np.ndarray) -> None:
        """Put a packed field into the kernel's array."""
        self.field[:] = packed

    def to_packed(self, fields: np.ndarray) -> np.ndarray:
        """Convert rows in the kernel's layout to packed fields, which may share their memory."""
        return fields

    def take_steps(
        self,
        start: Position,
        hmc: HybridMonteCarlo,
        *,
        steps: int,
        every: int,
        keep_fields: bool,
        threads: int,
    ) -> tuple[Position, Outcomes]:
        """Take some steps, as ``Mover.take_steps`` describes."""
        assert hmc.trajectory and hmc.steps
        threads = min(threads, self.most_threads)
        self.load(start.field)
        generators = np.tile(start.generators, (threads, 2, 1, 1))
        integrator = trajectories.Integrator(*kicks_and_drifts(hmc.trajectory, hmc.steps))
        records = np.zeros((steps, trajectories.RECORD_SIZE))
        snapshots = self._snapshot_buffer.array(steps if keep_fields else 0, len(self.field))
        arguments = self.dynamics, self.space, self.field, generators, integrator, every
        run_parallel(threads, trajectories.take_trajectories, *arguments, records, snapshots)
        end = Position(self.to_packed(self.field[None])[0].copy(), generators[0, 0])
        return end, Outcomes(
            accepted=records[:, trajectories.ACCEPTED],
            dH=records[:, trajectories.ENERGY_CHANGE],
            action=records[:, trajectories.ACTION],
            fields=self.to_packed(snapshots) if keep_fields else None,
        )


class SiteMover(CompiledMover):
    """The mover of a scalar field or of spins. Each component is padded to whole packs."""

    def __init__(self, run: Run) -> None:
        lattice = run.lattice
        self.volume, self.components = lattice.volume, run.components
        n_packs = pack_count(lattice)
        neighbours = build_neighbours(run.geometry, lattice)
        diagonal, source = _site_constants(run, isinstance(neighbours, RowNeighbours))
        size = (n_packs + 1) * LANES  # of a component, with its pack of zeros
        dynamics: Any
        if run.spins:
            dynamics = SpinDynamics(neighbours, run.spins.beta, run.components, size, source)
        else:
            dynamics = ScalarDynamics(neighbours, run.lam, diagonal, source)
        super().__init__(run, dynamics, n_packs, np.zeros(run.components * size))

    def load(self, packed: np.ndarray) -> None:
        by_component = self.field.reshape(self.components, -1)
        by_component[:, : self.volume] = packed.reshape(self.volume, self.components).T

    def to_packed(self, fields: np.ndarray) -> np.ndarray:
        by_component = fields.reshape(len(fields), self.components, -1)[..., : self.volume]
        return by_component.swapaxes(1, 2).reshape(len(fields), -1)


def _site_constants(run: Run, is_in_rows: bool) -> tuple[Any, Any]:
    """Return the diagonal of Q and the source, as arrays that are padded with zeros.

    On a torus that has no padding, they are floats if they are the same everywhere.
    """
    lattice = run.lattice
    diagonal: Any = 0.0 if run.spins else run.m2
    diagonal += 2 * lattice.d if run.geometry.periodic else run.geometry.edges(lattice).diagonal
    if is_in_rows and (not run.source or run.source.uniform):
        return float(diagonal), float(run.source_values()[0])
    constants = aligned_zeros(2, pack_count(lattice) * LANES)
    constants[0, : lattice.volume] = diagonal
    constants[1, : lattice.volume] = run.source_values()
    return constants[0], constants[1]


class LinkMover(CompiledMover):
    """The mover of a gauge field. It works in the standard layout, which fixes a link's noise."""

    def __init__(self, run: Run) -> None:
        theory = run.theory
        assert isinstance(theory, GaugeTheory)
        self.run, layout = run, theory.layout(run).standard
        dynamics = _link_dynamics(theory, build_torus(theory.group, layout))
        unit_links = theory.initial_field(run, "cold", np.random.default_rng(0))
        super().__init__(run, dynamics, layout.packs, theory.to_stored(run, unit_links))

    def load(self, packed: np.ndarray) -> None:
        self.field[:] = self.run.theory.to_stored(self.run, packed)

    def to_packed(self, fields: np.ndarray) -> np.ndarray:
        return self.run.theory.from_stored(self.run, fields)


def _link_dynamics(theory: GaugeTheory, torus: Torus) -> LinkDynamics:
    """Return Wilson's action as the kernel takes it."""
    group = theory.group
    # SU(2) is held as a quaternion, each of whose numbers occurs twice in its matrix.
    is_matrix = group.packed_size >= SU3_SIZE
    if group.link_shape:
        force_factor = theory.beta / (2 * group.N)
        noise_factor = math.sqrt(0.5 if is_matrix else 0.25)
    else:
        force_factor, noise_factor = theory.beta, 1.0
    angle_factor = (group.N - 1) / group.N if is_matrix else 1.0
    return LinkDynamics(torus, theory.beta, force_factor, noise_factor, angle_factor)
