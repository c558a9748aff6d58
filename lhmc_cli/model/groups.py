"""The gauge groups, each with its algebra in plain NumPy.

A link takes three forms:

- As the user sees it, in a field: an angle for U(1), a real number for the free field, and a
  complex N × N matrix for SU(N).
- As a matrix, for the algebra: the same for SU(N), and 1 × 1 for the other two.
- Packed, as the kernels and checkpoints keep it: a few real numbers along the last axis.

Every method works on arrays of links, with any leading axes.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import combinations

import numpy as np

_COFACTOR_BATCH = 2**11  # matrices whose minors are held at a time, which bounds the memory


def dagger(matrices: np.ndarray) -> np.ndarray:
    """Return the Hermitian conjugates of matrices, which for links are their inverses."""
    return matrices.conj().swapaxes(-1, -2)


def normalised_trace(matrices: np.ndarray) -> np.ndarray:
    """Return tr M / N for each of these N × N matrices."""
    return np.trace(matrices, axis1=-2, axis2=-1) / matrices.shape[-1]


@dataclass(frozen=True)
class GaugeGroup(ABC):
    """The group in which the links of a gauge field lie.

    Attributes
    ----------
    name
        The value of ``--gauge``.
    N
        The number of rows of a link as a matrix.
    """

    name: str
    N: int = 1

    @property
    def link_shape(self) -> tuple[int, ...]:
        """The shape of one link in a field, which is empty where a link is a real number."""
        return (self.N, self.N) if self.N > 1 else ()

    @property
    def subgroups(self) -> list[tuple[int, int]]:
        """The two rows of each SU(2) subgroup, in the order in which an update takes them.

        Neighbouring rows come first. An abelian group has none.
        """
        gaps = range(1, self.N)
        return [(row, row + gap) for gap in gaps for row in range(self.N - gap)]

    @property
    def packed_identity(self) -> tuple[float, ...]:
        """The real numbers of the unit link."""
        unit_link = np.eye(self.N, dtype=complex) if self.N > 1 else np.zeros(())
        return tuple(self.pack(unit_link).tolist())

    @property
    def packed_size(self) -> int:
        """How many real numbers a packed link has."""
        return len(self.packed_identity)

    @abstractmethod
    def pack(self, links: np.ndarray) -> np.ndarray:
        """Convert links of shape (..., *link_shape) to real numbers, (..., packed_size)."""

    @abstractmethod
    def unpack(self, numbers: np.ndarray) -> np.ndarray:
        """Convert real numbers of shape (..., packed_size) to links, (..., *link_shape)."""

    @abstractmethod
    def project(self, numbers: np.ndarray) -> np.ndarray:
        """Bring packed links, of shape (..., packed_size), into the group.

        Independent Gaussian numbers give links that are uniform in Haar's measure.
        """

    def to_matrices(self, links: np.ndarray) -> np.ndarray:
        """Convert links of shape (..., *link_shape) to complex matrices, (..., N, N)."""
        return links

    def from_matrices(self, matrices: np.ndarray) -> np.ndarray:
        """Convert complex matrices of shape (..., N, N) to links, (..., *link_shape)."""
        return matrices

    def multiply(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the group's product of two arrays of matrices."""
        return first @ second

    def plaquette_action(self, loops: np.ndarray) -> np.ndarray:
        """Return 1 − Re tr U / N for the matrices U of closed loops."""
        return 1 - normalised_trace(loops).real

    def algebra_part(self, matrices: np.ndarray) -> np.ndarray:
        """Project matrices onto the Lie algebra: antihermitian, and traceless for N > 1."""
        antihermitian = (matrices - dagger(matrices)) / 2
        if self.N == 1:
            return antihermitian
        return antihermitian - normalised_trace(antihermitian)[..., None, None] * np.eye(self.N)

    def exponential(self, generators: np.ndarray) -> np.ndarray:
        """Return the group's matrices exp(X) for the matrices X of its Lie algebra."""
        angles, vectors = np.linalg.eigh(-1j * generators)
        return (vectors * np.exp(1j * angles)[..., None, :]) @ dagger(vectors)


def _unit_vectors(vectors: np.ndarray) -> np.ndarray:
    """Return these vectors, along the last axis, with length 1."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _last_row_cofactors(rows: np.ndarray) -> np.ndarray:
    """Return the cofactors of the last row of N × N matrices, from their other rows.

    ``rows`` has the shape (matrices, N − 1, N), and the result has the shape (matrices, N).

    A hot start calls this function, and a few sweeps amplify a change in the last bit of a link
    into a quite different series. So a seed keeps its series only if the rounding here is the same
    on every machine. That rules out ``np.linalg.det``, which rounds differently on each kind of
    processor. Laplace's expansion is used instead, which takes about N × 2^(N − 1) products.

    It works on contiguous copies, because NumPy 1.26 rounds a complex product of strided arrays in
    a way that depends on their addresses.
    """
    N = rows.shape[-1]
    entries = np.moveaxis(rows, 0, -1).copy()

    # For each choice of k columns, this holds their determinant within the first k rows.
    minors: dict[tuple[int, ...], np.ndarray] = {
        (column,): entries[0, column] for column in range(N)
    }
    for row in range(1, N - 1):
        smaller_minors, minors = minors, {}
        for columns in combinations(range(N), row + 1):
            minors[columns] = np.zeros(len(rows), complex)
            for place, column in enumerate(columns):
                other_columns = columns[:place] + columns[place + 1 :]
                term = smaller_minors[other_columns] * entries[row, column]
                minors[columns] += -term if (row + place) % 2 else term

    cofactors = np.empty((len(rows), N), complex)
    for column in range(N):
        minor = minors[tuple(other for other in range(N) if other != column)]
        cofactors[:, column] = -minor if (N - 1 + column) % 2 else minor
    return cofactors


class RealNumbers(GaugeGroup):
    """The real numbers under addition, which are the limit of U(1) at weak coupling.

    The matrix of a link A is iA, so that its inverse is its Hermitian conjugate here too.
    """

    def pack(self, links: np.ndarray) -> np.ndarray:
        return links[..., None]

    def unpack(self, numbers: np.ndarray) -> np.ndarray:
        return numbers[..., 0]

    def project(self, numbers: np.ndarray) -> np.ndarray:
        return numbers

    def to_matrices(self, links: np.ndarray) -> np.ndarray:
        return 1j * links[..., None, None]

    def from_matrices(self, matrices: np.ndarray) -> np.ndarray:
        return matrices[..., 0, 0].imag

    def multiply(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return first + second

    def plaquette_action(self, loops: np.ndarray) -> np.ndarray:
        """Return F²/2, which is the leading term of 1 − cos F."""
        return self.from_matrices(loops) ** 2 / 2

    def exponential(self, generators: np.ndarray) -> np.ndarray:
        return generators


class Phases(GaugeGroup):
    """The group U(1). An angle is packed as its cosine and its sine."""

    def pack(self, links: np.ndarray) -> np.ndarray:
        return np.stack([np.cos(links), np.sin(links)], -1)

    def unpack(self, numbers: np.ndarray) -> np.ndarray:
        return np.arctan2(numbers[..., 1], numbers[..., 0])

    def project(self, numbers: np.ndarray) -> np.ndarray:
        return _unit_vectors(numbers)

    def to_matrices(self, links: np.ndarray) -> np.ndarray:
        return np.exp(1j * links)[..., None, None]

    def from_matrices(self, matrices: np.ndarray) -> np.ndarray:
        return np.angle(matrices[..., 0, 0])


class SpecialUnitary(GaugeGroup):
    """The group SU(N), for any N. A matrix is packed row by row, real part before imaginary."""

    def pack(self, links: np.ndarray) -> np.ndarray:
        numbers = np.ascontiguousarray(links, complex).view(float)
        return numbers.reshape(*links.shape[:-2], 2 * self.N**2)

    def unpack(self, numbers: np.ndarray) -> np.ndarray:
        return numbers.view(complex).reshape(*numbers.shape[:-1], self.N, self.N)

    def project(self, numbers: np.ndarray) -> np.ndarray:
        """Make all rows but the last orthonormal, by Gram and Schmidt. They fix the last."""
        # The copy makes each row contiguous, for the reason that _last_row_cofactors gives.
        given_rows = np.moveaxis(self.unpack(numbers), -2, 0)[:-1].copy()
        rows: list[np.ndarray] = []
        for row in given_rows:
            for earlier in rows:
                row = row - earlier * np.sum(earlier.conj() * row, axis=-1, keepdims=True)
            rows.append(_unit_vectors(row))
        return self.pack(self.with_last_row(np.stack(rows, -2)))

    def with_last_row(self, rows: np.ndarray) -> np.ndarray:
        """Complete N − 1 orthonormal rows to a matrix, with the conjugates of their cofactors."""
        N = self.N
        matrices = np.empty((*rows.shape[:-2], N, N), complex)
        matrices[..., :-1, :] = rows
        stack = matrices.reshape(-1, N, N)
        for first in range(0, len(stack), _COFACTOR_BATCH):
            batch = stack[first : first + _COFACTOR_BATCH]
            batch[:, -1] = _last_row_cofactors(batch[:, :-1]).conj()
        return matrices


class UnitQuaternions(SpecialUnitary):
    """The group SU(2), with the matrix a₀ + i a·σ packed as the four numbers (a₀, a)."""

    def pack(self, links: np.ndarray) -> np.ndarray:
        diagonal, corner = links[..., 0, 0], links[..., 0, 1]
        return np.stack([diagonal.real, corner.imag, corner.real, diagonal.imag], -1)

    def unpack(self, numbers: np.ndarray) -> np.ndarray:
        diagonal = numbers[..., 0] + 1j * numbers[..., 3]
        corner = numbers[..., 2] + 1j * numbers[..., 1]
        entries = np.stack([diagonal, corner, -corner.conj(), diagonal.conj()], -1)
        return entries.reshape(*numbers.shape[:-1], 2, 2)

    def project(self, numbers: np.ndarray) -> np.ndarray:
        return _unit_vectors(numbers)


GROUPS: dict[str, GaugeGroup] = {}


def register_group(group: GaugeGroup) -> GaugeGroup:
    """Make a group known to ``--gauge``, and return it."""
    GROUPS[group.name] = group
    return group


U1 = register_group(Phases("u1"))
SU2 = register_group(UnitQuaternions("su2", N=2))
SU3 = register_group(SpecialUnitary("su3", N=3))
LARGE_GROUPS = [register_group(SpecialUnitary(f"su{N}", N=N)) for N in range(4, 9)]
FREE = register_group(RealNumbers("free"))
