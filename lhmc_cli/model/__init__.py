"""What is asked: a lattice, a scheme, a mass, a tuning and an observable."""

from lhmc_cli.model.runs import Run, make_run

__all__ = ["Run", "make_run"]
