"""What is asked: a geometry, an action, a scheme, a tuning and an observable."""

from lhmc_cli.model.parse import make_run
from lhmc_cli.model.runs import Run

__all__ = ["Run", "make_run"]
