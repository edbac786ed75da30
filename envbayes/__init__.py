"""Published hierarchical models for ecology, environmental health and climate."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from envbayes.data.errors import InputError
from envbayes.models import REGISTRY

if TYPE_CHECKING:
    from envbayes.comparison import Comparison, compare
    from envbayes.data.counts import read_counts
    from envbayes.data.covariates import read_covariates
    from envbayes.data.grids import read_grid
    from envbayes.data.indices import read_indices
    from envbayes.data.tables import read_table
    from envbayes.inference.forecast.backtest import Backtest
    from envbayes.inference.priors import Prior
    from envbayes.inference.recursive.sequential import Sequential
    from envbayes.inference.recursive.two_stage import TwoStage
    from envbayes.inference.steps import GridGibbs, ProposalRecursive
    from envbayes.outputs import load, write_outputs
    from envbayes.spec import read_spec

__version__ = version("envbayes")
__all__ = [
    "Backtest",
    "Comparison",
    "GridGibbs",
    "InputError",
    "Prior",
    "ProposalRecursive",
    "Sequential",
    "TwoStage",
    "compare",
    "load",
    "read_counts",
    "read_covariates",
    "read_grid",
    "read_indices",
    "read_spec",
    "read_table",
    "write_outputs",
]
__all__ += [entry.class_name for entry in REGISTRY.values()]

# Names are imported on first use, so that `envbayes --help` does not wait for PyMC.
_HOMES = {
    "Backtest": "inference.forecast.backtest",
    "Comparison": "comparison",
    "GridGibbs": "inference.steps",
    "Prior": "inference.priors",
    "ProposalRecursive": "inference.steps",
    "Sequential": "inference.recursive.sequential",
    "TwoStage": "inference.recursive.two_stage",
    "compare": "comparison",
    "load": "outputs",
    "read_counts": "data.counts",
    "read_covariates": "data.covariates",
    "read_grid": "data.grids",
    "read_indices": "data.indices",
    "read_spec": "spec",
    "read_table": "data.tables",
    "write_outputs": "outputs",
} | {entry.class_name: f"models.{name}" for name, entry in REGISTRY.items()}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'envbayes' has no attribute '{name}'")
    return getattr(import_module(f"envbayes.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
