"""Every released name that has a newer one. Programs, specs and saved fits may use either.

To rename something public, give it the new name and add a line here.
"""

import re
import sys
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

# Keys of a spec's tables, which are also keywords, by the name of their settings class.
KEYS = {
    "AnalogOptions": {"data_model": "family"},
    "ChangePointSources": {"weights": "neighbours"},
    "ClustersOptions": {"likelihood": "family"},
    "CylindricalSources": {"edges": "neighbours"},
    "TwoStageSampler": {"mend": "refit"},
    "Step": {"shortcut": "compiled_logp"},
    "SequentialFit.update": {"mend": "rejuvenate"},
}
# The values that a key may take, by settings class and key.
CHOICES = {
    "ClustersOptions": {"family": {"mixed": "poisson_lognormal", "zip": "zero_inflated_poisson"}},
}
# Attributes and methods, on every subclass of `Aliased` that has the newer name.
MEMBERS = {"exhibits": "sections", "plot_maps": "plot_map", "story": "report"}
# Classes and functions, in the modules that exported them.
NAMES = {
    "CylindricalFit": "CylindricalResult",
    "Exhibit": "Section",
    "Shortcut": "CompiledLogp",
    "Story": "Report",
}
# A whole number as a category in a term's label, as in C(period)[T.2]. It also goes by [T.2.0].
WHOLE_CATEGORY = re.compile(r"(\bC\([^:]*\)\[(?:T\.)?-?\d+)(?:\.0)?\]")
# Modules below `envbayes`, each with those that now hold its names.
MODULES = {
    "data.anomalies": ["data.grids.anomalies"],
    "data.cells": ["data.tables.cells"],
    "data.circular": ["data.space.circular"],
    "data.climatology": ["data.grids.climatology"],
    "data.clock": ["data.time.clock"],
    "data.counts": ["data.readers.counts.reader"],
    "data.covariates": ["data.readers.covariates"],
    "data.daily": ["data.time.daily"],
    "data.dates": ["data.time.dates", "data.time.months"],
    "data.edges": ["data.space.edges"],
    "data.embedding": ["data.bases.embedding"],
    "data.eof": ["data.bases.eof"],
    "data.errors": ["data.core.errors"],
    "data.fields": ["data.grids.fields", "data.grids.assembly"],
    "data.formulas": ["data.tables.formulas"],
    "data.frames": ["data.tables.frames"],
    "data.granules": ["data.grids.granules", "data.core.paths"],
    "data.grids": ["data.grids.grids"],
    "data.indices": ["data.readers.indices.reader"],
    "data.lidar": ["data.readers.lidar"],
    "data.limits": ["data.core.limits"],
    "data.manifolds": ["data.bases.manifolds"],
    "data.model_grids": ["data.grids.model_grids"],
    "data.monitors": ["data.readers.monitors.reader", "data.readers.monitors.rows"],
    "data.months": ["data.time.months"],
    "data.moran": ["data.bases.moran"],
    "data.neighbour_rules": ["data.space.neighbour_rules"],
    "data.neighbours": ["data.space.neighbours"],
    "data.netcdf": [
        "data.cf.files",
        "data.cf.variables",
        "data.cf.coordinates",
        "data.cf.times",
        "data.cf.values",
    ],
    "data.nmf": ["data.bases.nmf"],
    "data.portal": ["data.readers.monitors.ontario"],
    "data.satscan": ["data.readers.satscan"],
    "data.seasons": ["data.time.seasons"],
    "data.settings": ["data.core.settings"],
    "data.shapes": ["data.space.shapes"],
    "data.smoothing": ["data.bases.smoothing"],
    "data.sources": ["data.core.sources"],
    "data.spatial": ["data.bases.spatial"],
    "data.tables": ["data.tables.tables", "data.tables.numbers"],
    "data.timeline": ["data.time.timeline"],
    "data.transforms": ["data.tables.transforms"],
    "data.vectors": ["data.readers.vectors"],
    "data.workbooks": ["data.tables.workbooks"],
    "inference.autoregression": ["inference.distributions.autoregression"],
    "inference.checks": ["inference.diagnostics.checks", "inference.diagnostics.summary"],
    "inference.cluster": ["inference.jobs.cluster"],
    "inference.dispersion": ["inference.distributions.dispersion"],
    "inference.evaluation": ["inference.reporting.evaluation"],
    "inference.executor": ["inference.jobs.executor"],
    "inference.fit": ["inference.core.fit", "inference.core.result"],
    "inference.graphs": ["inference.core.graphs"],
    "inference.hull": ["inference.diagnostics.hull"],
    "inference.lognormal": ["inference.distributions.lognormal"],
    "inference.model": ["inference.core.model"],
    "inference.pointwise": ["inference.diagnostics.pointwise"],
    "inference.posterior": ["inference.core.posterior"],
    "inference.posterior_plot": ["inference.reporting.posterior_plot"],
    "inference.priors": [
        "inference.core.priors",
        "inference.core.prior_forms",
        "inference.core.prior_tables",
    ],
    "inference.sampling": [
        "inference.mcmc.sampling",
        "inference.mcmc.settings",
        "inference.jobs.progress",
    ],
    "inference.scores": ["inference.diagnostics.scores"],
    "inference.staging": ["inference.jobs.staging"],
    "inference.storage": ["inference.core.storage"],
    "inference.story": ["inference.reporting.figures", "inference.reporting.report"],
    "inference.support": ["inference.core.support", "inference.core.prior_forms"],
}


def current_keys(owner: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Translate released keys and choices.

    Parameters
    ----------
    owner
        The settings class or function that takes the keys, as `KEYS` names it.
    given
        Values by released or current key.

    Returns
    -------
    dict
        The same values, by current key.

    Raises
    ------
    ValueError
        If a key is given under both of its names.
    """
    values = dict(given)
    for old, new in KEYS.get(owner, {}).items():
        if old not in values:
            continue
        if new in values:
            raise ValueError(f"`{old}` is another name for `{new}`. Give only `{new}`.")
        values[new] = values.pop(old)
    for key, choices in CHOICES.get(owner, {}).items():
        if isinstance(values.get(key), str):
            values[key] = choices.get(values[key], values[key])
    return values


def spelling_in(table: Mapping[str, Any], key: str) -> str:
    """A key's other name if a spec's table uses that one, or else the key itself."""
    if key not in table:
        for renamed in KEYS.values():
            for old, new in renamed.items():
                other = {old: new, new: old}.get(key)
                if other is not None and other in table:
                    return other
    return key


def released_choice(owner: str, key: str, value: Any) -> Any:
    """The released spelling of a choice, for whatever still gives it under its released key."""
    choices = CHOICES.get(owner, {}).get(key, {})
    return next((old for old, new in choices.items() if new == value), value)


def current_label(label: str) -> str:
    """A term's label with its whole numbers as a table shows them, as in C(period)[T.2]."""
    return WHOLE_CATEGORY.sub(r"\1]", label)


def with_released_labels[T](by_term: Mapping[str, T]) -> dict[str, T]:
    """Results by term, with each also under its released label, as in C(period)[T.2.0]."""
    released = {WHOLE_CATEGORY.sub(r"\1.0]", term): value for term, value in by_term.items()}
    return {**by_term, **released}


class Aliased:
    """Gives its subclasses the released names in `MEMBERS`."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        for old, new in MEMBERS.items():
            if new in vars(cls) or new in cls.__annotations__:
                setattr(cls, old, _alias_of(new))


def _alias_of(name: str) -> property:
    return property(lambda self: getattr(self, name), doc=f"Another name for `{name}`.")


def released_names(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for a module that finds the names which it had in a release."""
    homes = [f"envbayes.{home}" for home in MODULES.get(module.removeprefix("envbayes."), [])]

    def find(name: str) -> Any:
        current = NAMES.get(name, name)
        # `from package import module` asks here first, and the homes may import that very module.
        is_submodule = "__path__" in vars(sys.modules[module]) and find_spec(f"{module}.{name}")
        if not (name.startswith("__") or is_submodule):
            if current in vars(sys.modules[module]):
                return vars(sys.modules[module])[current]
            for home in map(import_module, homes):
                if hasattr(home, current):
                    return getattr(home, current)
        raise AttributeError(f"module '{module}' has no attribute '{name}'")

    return find


class MovedModules(MetaPathFinder, Loader):
    """Lets a program import the modules in `MODULES` from their released paths."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Claim a released path. Python asks only once it has found no file there."""
        package, _, below = fullname.partition(".")
        if package == "envbayes" and below in MODULES:
            return ModuleSpec(fullname, self)
        return None

    def exec_module(self, module: ModuleType) -> None:
        """Leave the module empty, and send each look-up on."""
        vars(module)["__getattr__"] = released_names(module.__name__)
