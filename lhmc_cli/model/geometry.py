"""How the sites are joined. The ``Lattice`` beside a geometry says only how they are numbered."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from itertools import count, pairwise
from typing import Any, NamedTuple

import numpy as np

from lhmc_cli.errors import LhmcError, Refused
from lhmc_cli.model.lattice import Lattice

BOUNDARIES = ("periodic", "open", "fixed")
FILES = ("graph", "precision")
MAX_EDGES = 2**26  # entries off the diagonal, wherever they are all listed
_SYMMETRY = 1e-10


class Edges(NamedTuple):
    """Q − m² = diagonal − W. Row i of W has ``weight`` at ``neighbour``, from ``start[i]`` on."""

    start: np.ndarray
    neighbour: np.ndarray
    weight: np.ndarray
    diagonal: np.ndarray

    @property
    def unweighted(self) -> bool:
        return not len(self.weight) or self.weight.min() == self.weight.max() == 1

    @property
    def pull(self) -> float:
        """The mean over the sites of Σ|W|, which is 2d on a torus."""
        return float(np.abs(self.weight).sum()) / len(self.diagonal)

    def matrix(self) -> Any:
        """W, as SciPy holds it: a copy, since SciPy sorts and merges entries in place."""
        from scipy.sparse import csr_array

        entries = self.weight, self.neighbour, self.start
        return csr_array(entries, (len(self.diagonal),) * 2, copy=True)

    def merged(self) -> "Edges":
        """With each site's neighbours in order, and listed once."""
        W = self.matrix()
        W.sum_duplicates()
        return Edges(W.indptr.astype(np.int32), W.indices.astype(np.int32), W.data, self.diagonal)


@dataclass(frozen=True)
class Geometry:
    """A grid, with one of BOUNDARIES. ``name`` is the cell in a table."""

    name: str = field(compare=False)
    kind: str

    @property
    def periodic(self) -> bool:
        return self.kind == "periodic"

    @property
    def gridded(self) -> bool:
        return self.kind in BOUNDARIES

    @property
    def identity(self) -> str:
        """Equal for equal geometries, wherever their file lies."""
        return self.kind

    def edges(self, lattice: Lattice) -> Edges:
        """On a periodic extent of 2 the same neighbour is listed twice."""
        check_edges(lattice)
        neighbours = lattice.neighbours().view(np.int32)
        degree = np.full(lattice.volume, 2 * lattice.d, np.int32)
        if not self.periodic:  # a step forward leads to a higher number, unless it wraps
            inside = neighbours > np.arange(lattice.volume, dtype=np.int32)[:, None]
            inside ^= np.arange(2 * lattice.d) >= lattice.d
            neighbours, degree = neighbours[inside], inside.sum(axis=1, dtype=np.int32)
        start = np.zeros(lattice.volume + 1, np.int32)
        np.cumsum(degree, out=start[1:])
        diagonal = np.full(lattice.volume, degree if self.kind == "open" else 2 * lattice.d, float)
        return Edges(start, neighbours.ravel(), np.broadcast_to(1.0, start[-1]), diagonal)

    def in_modes(self, lattice: Lattice, field: np.ndarray, inverse: bool = False) -> np.ndarray:
        """The cosine or sine transform that makes Q of a box diagonal. It is orthogonal."""
        from scipy import fft

        grid = field.reshape(lattice.shape)
        if self.kind == "open":
            return (fft.idctn if inverse else fft.dctn)(grid, 2, norm="ortho").ravel()
        return (fft.idstn if inverse else fft.dstn)(grid, 1, norm="ortho").ravel()

    def lowest(self, lattice: Lattice) -> float:
        """The least of ``eigenvalues``."""
        walls = self.kind == "fixed"
        return sum(4 * np.sin(np.pi / 2 / (n + 1)) ** 2 for n in lattice.shape) if walls else 0.0

    def eigenvalues(self, lattice: Lattice) -> np.ndarray:
        """Of Q − m², for waves, cosines or sines on the grid."""
        if self.periodic:
            return lattice.eigenvalues(0)
        walls = self.kind == "fixed"
        axes = [
            4 * np.sin(np.pi / 2 * (np.arange(n) + walls) / (n + walls)) ** 2 for n in lattice.shape
        ]
        return reduce(np.add.outer, axes).ravel()


PERIODIC = Geometry("periodic", "periodic")


@dataclass(frozen=True)
class Network(Geometry):
    """From a graph or a matrix. ``labels`` are the file's own names of the nodes, if it has any."""

    digest: str
    given: Edges = field(compare=False, repr=False)
    labels: Sequence[object] = field(compare=False, repr=False)

    @property
    def identity(self) -> str:
        return f"{self.kind}#{self.digest}"

    def edges(self, lattice: Lattice) -> Edges:
        return self.given


def check_edges(lattice: Lattice) -> None:
    if lattice.volume > (limit := MAX_EDGES // 2 // lattice.d):
        raise Refused(
            f"{lattice.volume} sites are past the limit of {limit} for this kind of run; "
            "use a smaller L"
        )


def node_name(i: int, labels: Sequence[object] = ()) -> str:
    own = len(labels) and str(labels[i]) != str(i)
    return f"node {i} ({labels[i]} in the file)" if own else f"node {i}"


def network(kind: str, source: str, matrix: Any, labels: Sequence[object] = ()) -> Network:
    """From the weights of a graph's edges, or from a precision matrix; dense or sparse."""
    from scipy import sparse

    try:
        A = matrix if sparse.issparse(matrix) else np.asarray(matrix)
    except ValueError:
        raise LhmcError(f"the rows of {source} differ in length; give a square matrix") from None
    if A.ndim != 2 or A.shape[0] != A.shape[1] or not A.shape[0] or A.dtype.kind not in "fiub":
        raise LhmcError(f"{source} must be a real square matrix, not {A.dtype} of shape {A.shape}")
    A = sparse.csr_array(A, dtype=float, copy=True)
    A.sum_duplicates()
    if max(A.nnz, A.shape[0]) > MAX_EDGES:
        raise Refused(f"{source} has over {MAX_EDGES} entries, which is past the limit")

    def entry(of: Any, k: int) -> tuple[int, int]:
        return int(np.searchsorted(of.indptr, k, "right")) - 1, int(of.indices[k])

    if not np.all(np.abs(A.data) < 1e100):
        i, j = entry(A, int(np.argmin(np.abs(A.data) < 1e100)))
        raise LhmcError(
            f"{source}: the entry between {node_name(i, labels)} and {node_name(j, labels)} "
            f"is {A[i, j]}; mend it"
        )
    skew = sparse.csr_array(abs(A - A.T) - _SYMMETRY * abs(A + A.T))
    if skew.nnz and skew.data.max() > 1e-15 * np.abs(A.data).max():
        i, j = entry(skew, int(np.argmax(skew.data)))
        i, j = (i, j) if A[i, j] else (j, i)
        first, second = node_name(i, labels), node_name(j, labels)
        if kind == "graph" and not A[j, i]:
            raise LhmcError(
                f"{source}: the edge from {first} to {second} is one-way, so the graph is not "
                "symmetric; list it from both ends"
            )
        raise LhmcError(
            f"{source} is not symmetric: the entry from {first} to {second} is {A[i, j]:.12g}, "
            f"and back {A[j, i]:.12g}; make them equal"
        )
    own = A.diagonal()
    W = sparse.csr_array((A + A.T) / 2 - sparse.diags_array(own))
    W.eliminate_zeros()
    W.sort_indices()
    weight, diagonal = (W.data, W.sum(axis=1)) if kind == "graph" else (-W.data, own)
    edges = Edges(W.indptr.astype(np.int32), W.indices.astype(np.int32), weight, diagonal)
    digest = hashlib.sha256()
    for array in edges:
        digest.update(array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes())
    return Network(f"{kind}:{source}", kind, digest.hexdigest()[:16], edges, labels)


def no_networks(kind: str, path: str) -> Network:
    raise LhmcError(f"'{path}' is a file; pass its matrix as {kind}= instead")


def parse_geometry(text: str, load: Callable[[str, str], Network]) -> Geometry:
    kind, _, path = text.strip().partition(":")
    if kind.lower() in FILES and path:
        return load(kind.lower(), path)
    if kind.lower() in BOUNDARIES and not path:
        return Geometry(kind.lower(), kind.lower())
    raise LhmcError(
        f"unknown geometry '{text}'; use --boundary {', '.join(BOUNDARIES)}, --graph or --precision"
    )


@lru_cache(2)
def colours(geometry: Geometry, lattice: Lattice) -> np.ndarray:
    """The greedy colouring: each node takes the first colour that no earlier neighbour has."""
    if geometry.gridded and (lattice.even or not geometry.periodic):
        return lattice.parity()
    edges, found = geometry.edges(lattice), [-1] * lattice.volume
    for i, (start, stop) in enumerate(pairwise(edges.start.tolist())):
        taken = {found[j] for j in edges.neighbour[start:stop].tolist()}
        found[i] = next(colour for colour in count() if colour not in taken)
    return np.array(found)
