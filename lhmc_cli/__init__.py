"""Local Hybrid Monte Carlo on lattice fields and spins, and the analysis of Monte Carlo series.

The algorithm is Adler's overrelaxation. "The paper" in this package is its analysis by Horváth and
Kennedy, hep-lat/9708024.

``import lhmc_cli as lhmc`` gives all the public names, which docs/tutorials/python.md introduces.
Each is imported when it is first used, so that the commands start quickly. The names in the
``__all__`` of ``lhmc_cli.model``, ``.exact``, ``.simulate``, ``.analysis`` and ``.frames`` are
public there too. The rest is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from lhmc_cli.errors import LhmcError, Refused

__version__ = "0.5.0"

__all__ = [
    "Chain",
    "Collapse",
    "Correlation",
    "Estimate",
    "Fit",
    "LhmcError",
    "LinearSampler",
    "Poles",
    "Refused",
    "Run",
    "__version__",
    "action",
    "autocorrelation",
    "best",
    "best_spacing",
    "collapse",
    "correlation",
    "derive",
    "estimate",
    "exponential_time",
    "fit",
    "flow",
    "force",
    "integrated",
    "make_run",
    "measure",
    "pilot_best",
    "poles",
    "read",
    "read_field",
    "simulate",
    "smear",
    "summary",
    "write_field",
]

# The package ``simulate`` can be called, and so stands in for the function of that name.
_PUBLIC_MODULES = ("analysis", "exact", "frames", "model", "simulate")
_NAMES_BY_MODULE = {
    "analysis": (
        "Collapse",
        "Correlation",
        "Estimate",
        "Fit",
        "collapse",
        "correlation",
        "derive",
        "estimate",
    ),
    "api.chain": ("Chain",),
    "api.field_files": ("read_field", "write_field"),
    "api.fields": ("action", "flow", "force", "measure", "smear"),
    "api.series": ("best_spacing",),
    "exact": (
        "LinearSampler",
        "Poles",
        "autocorrelation",
        "best",
        "exponential_time",
        "integrated",
        "poles",
    ),
    "frames": ("fit", "read", "summary"),
    "model": ("Run", "make_run"),
    "simulate.best": ("pilot_best",),
}

if TYPE_CHECKING:  # for editors and type checkers, which do not run the code below
    from lhmc_cli.analysis import (
        Collapse,
        Correlation,
        Estimate,
        Fit,
        collapse,
        correlation,
        derive,
        estimate,
    )
    from lhmc_cli.api.chain import Chain
    from lhmc_cli.api.field_files import read_field, write_field
    from lhmc_cli.api.fields import action, flow, force, measure, smear
    from lhmc_cli.api.series import best_spacing, simulate
    from lhmc_cli.exact import (
        LinearSampler,
        Poles,
        autocorrelation,
        best,
        exponential_time,
        integrated,
        poles,
    )
    from lhmc_cli.frames import fit, read, summary
    from lhmc_cli.model import Run, make_run
    from lhmc_cli.simulate.best import pilot_best
else:

    def __getattr__(name: str) -> Any:
        """Import a public name, and keep it so that this is not asked again."""
        if name in _PUBLIC_MODULES:
            return importlib.import_module(f"lhmc_cli.{name}")
        for module_name, names in _NAMES_BY_MODULE.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"lhmc_cli.{module_name}"), name)
                return globals()[name]
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")

    def __dir__() -> list[str]:
        """Return the public names, for completion in a notebook."""
        return __all__
