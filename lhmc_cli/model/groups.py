"""The gauge groups: how a link is held as real numbers, and how it is shown to the user."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Group(NamedTuple):
    """``shown`` takes links to angles or complex matrices of this ``shape``, and ``held`` back."""

    name: str
    shape: tuple[int, ...]
    identity: tuple[float, ...]
    shown: Callable[[np.ndarray], np.ndarray]
    held: Callable[[np.ndarray], np.ndarray]
    nanoseconds: tuple[float, float]  # roughly, for a reflection and for a noisy update

    @property
    def numbers(self) -> int:
        return len(self.identity)


def _su2_matrices(a: np.ndarray) -> np.ndarray:
    """a₀ + i a·σ."""
    first, second = a[..., 0] + 1j * a[..., 3], a[..., 2] + 1j * a[..., 1]
    return np.stack([first, second, -second.conj(), first.conj()], -1).reshape(*a.shape[:-1], 2, 2)


def _quaternions(U: np.ndarray) -> np.ndarray:
    first, second = U[..., 0, 0], U[..., 0, 1]
    return np.stack([first.real, second.imag, second.real, first.imag], -1)


FREE = Group("free", (), (0.0,), lambda a: a[..., 0], lambda A: A[..., None], (1, 3))
U1 = Group(
    "u1",
    (),
    (1.0, 0.0),
    lambda a: np.arctan2(a[..., 1], a[..., 0]),
    lambda angle: np.stack([np.cos(angle), np.sin(angle)], -1),
    (3, 20),
)
SU2 = Group("su2", (2, 2), (1.0, 0.0, 0.0, 0.0), _su2_matrices, _quaternions, (10, 30))
SU3 = Group(
    "su3",
    (3, 3),
    tuple(np.eye(3, dtype=complex).view(float).ravel().tolist()),
    lambda a: a.view(complex).reshape(*a.shape[:-1], 3, 3),
    lambda U: np.ascontiguousarray(U, complex).view(float).reshape(*U.shape[:-2], 18),
    (80, 140),
)
GROUPS = {group.name: group for group in (U1, SU2, SU3, FREE)}


def with_third_row(rows: np.ndarray) -> np.ndarray:
    """Return SU(3) matrices, from their first two rows.

    This is np.cross on contiguous copies. NumPy 1.26 rounds a complex product of strided arrays in
    a way that depends on their addresses, and the sweeps would amplify that to another series.
    """
    first, second = (rows[..., row, :] for row in range(2))
    ahead, behind = [1, 2, 0], [2, 0, 1]
    forward = first.take(ahead, -1) * second.take(behind, -1)
    third = (forward - first.take(behind, -1) * second.take(ahead, -1)).conj()
    return np.concatenate([rows[..., :2, :], third[..., None, :]], axis=-2)


def projected(group: Group, links: np.ndarray) -> np.ndarray:
    """Held numbers, brought into the group by Gram and Schmidt. Gaussian ones get Haar's law."""
    if group is FREE:
        return links
    if group is not SU3:
        return links / np.linalg.norm(links, axis=-1, keepdims=True)
    first, second = np.moveaxis(group.shown(links), -2, 0)[:2].copy()  # see with_third_row
    first = first / np.linalg.norm(first, axis=-1, keepdims=True)
    second = second - first * np.sum(first.conj() * second, axis=-1, keepdims=True)
    second /= np.linalg.norm(second, axis=-1, keepdims=True)
    return group.held(with_third_row(np.stack([first, second], -2)))
