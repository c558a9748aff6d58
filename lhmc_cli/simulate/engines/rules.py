"""What the file of a theory's ``rule`` gives to the engine ``listed``, from its ``prepared``."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lhmc_cli.model.geometry import Edges
from lhmc_cli.simulate.kernels.listed import Rule


class Prepared(NamedTuple):
    """Sites of one ``kind`` share a map, for φ/scale. With no ``scale`` the field is Gaussian."""

    rule: Rule
    edges: Edges
    kind: np.ndarray
    scale: np.ndarray | None
    masks: Sequence[type]  # for packs of sites, from the widest
