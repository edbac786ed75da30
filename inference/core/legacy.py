# mypy: ignore-errors
"""The base class of the models that do not yet declare their estimators."""

import time
from abc import abstractmethod
from collections.abc import Collection, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from envbayes.data.core.errors import Problems, listing, log
from envbayes.data.core.settings import Settings
from envbayes.data.core.sources import Sources
from envbayes.inference.core import model as declarative
from envbayes.inference.core.fit import Fit
from envbayes.inference.core.graphs import digest
from envbayes.inference.core.priors import (
    Parameter,
    PriorOrConstant,
    describe_prior,
    dump_prior,
    element_priors,
    parse_priors,
    split_prior,
)
from envbayes.inference.jobs.cache import remembered_seed
from envbayes.inference.mcmc.sampling import TARGET_ACCEPT, sample
from envbayes.inference.mcmc.settings import Sampler

Base: Any = declarative.Model


class Model[OptionsT: Settings, FitT: Fit](Base):
    """Checked data, options and priors, and the graph that they make.

    A subclass's constructor takes its data by the names in `sources_class`, then `priors`, then
    its options as keywords. It validates, and leaves all long work for later.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    parameters: ClassVar[Mapping[str, Parameter]]
    sources_class: ClassVar[type[Sources]]
    sampler_class: ClassVar[type[Sampler]] = Sampler
    backtest_class: ClassVar[type[Settings] | None] = None  # if it has a method `backtest`
    target_accept: ClassVar[float] = TARGET_ACCEPT
    options_class: type[OptionsT]
    fit_class: type[FitT]

    data: dict[str, xr.DataArray | xr.Dataset]

    def __init__(self, priors: Mapping[str, Any] | None, options: Mapping[str, Any]) -> None:
        problems = Problems()
        with problems.gather():
            self.options = self.options_class.parse(options, "options")
        with problems.gather():
            self.given_priors = parse_priors(priors, self.parameters)
        problems.raise_any()
        # Remarks on what was left out or adapted, shown before sampling and in the report.
        self.notes: list[str] = []

    @property
    def result_class(self) -> type[FitT]:
        return self.fit_class

    def build_data(self) -> Any:
        return self.data

    @cached_property
    def priors(self) -> dict[str, PriorOrConstant]:
        """Every prior that is in use, by name: the user's, merged over the defaults."""
        return {
            name: self.given_priors.get(name, one) for name, one in self.default_priors().items()
        }

    @cached_property
    def prepared(self) -> xr.Dataset:
        """What is worked out from the data before sampling. It is saved with a fit."""
        # BLAS's rounding depends on its thread count, and a chain magnifies the last digit.
        with threadpool_limits(1):
            return self.prepare()

    @cached_property
    def graph(self) -> pm.Model:
        return self.build_graph()

    def with_priors(self, priors: Mapping[str, Any] | None = None, /, **named: Any) -> Self:
        """The same model with some priors swapped."""
        model = self._rebuild({**self.given_priors, **(priors or {}), **named}, {})
        if "prepared" in vars(self):
            model.prepared = self.prepared
        return model

    def with_options(self, **options: Any) -> Self:
        """The same data and priors under other options."""
        return self._rebuild(self.given_priors, self.options_class.current_keys(options))

    def fit(self, *, progressbar: bool = True, **sampler: Any) -> FitT:
        """Sample the posterior. Takes the keys of a spec's [sampler], such as `seed`."""
        started = time.perf_counter()
        settings = self.sampler_from(sampler)
        for note in self.notes:
            log.warning(note)
        with threadpool_limits(1):
            fit = self.fit_class(self, self.draw(settings, progressbar), settings)
            fit.finish(progressbar)
        fit.total_seconds = time.perf_counter() - started
        return fit

    def sampler_from(self, given: Mapping[str, Any]) -> Sampler:
        """The user's sampler settings over the model's, with a seed drawn if they gave none."""
        settings = self.sampler_class.parse(self.default_sampler() | dict(given), "sampler")
        return settings.seeded(remembered_seed(settings.store))

    def fingerprint(self) -> str:
        """The same for two models only if their data, options and priors are."""
        parts: list[Any] = [self.name, self.options.model_dump_json()]
        parts += [(name, dump_prior(prior)) for name, prior in sorted(self.given_priors.items())]
        for name, data in self.data.items():
            whole = data.to_dataset(name="values") if isinstance(data, xr.DataArray) else data
            parts += [name, whole.attrs]
            for key, one in whole.variables.items():
                values = one.to_numpy()
                parts += [key, one.attrs, values.astype(str) if one.dtype == object else values]
        return digest(*parts)

    def note_unused(self, used: Collection[str]) -> None:
        """A prior may be idle under one set of options, and serve under the next."""
        if unused := [name for name in self.given_priors if name not in used]:
            self.notes.append(
                f"These options and data have no use for the prior of {listing(unused)}."
            )

    def check_lists(self) -> None:
        """A prior that lists its arguments needs one for each of `_elements`."""
        problems = Problems()
        for name, prior in self.priors.items():
            if len(split_prior(prior)) not in (1, len(labels := self._elements(name))):
                problems.add(
                    f"priors.{name}: give one value, or one for each of {listing(labels)}."
                )
        problems.raise_any()

    def scalar_priors(self) -> dict[str, PriorOrConstant]:
        """`priors`, with a vector's given for each element by its name in the summary."""
        found: dict[str, PriorOrConstant] = {}
        for name, prior in self.priors.items():
            labels = self._elements(name)
            found |= element_priors(name, prior, labels) if labels else {name: prior}
        return found

    def _elements(self, name: str) -> list[str]:
        """The labels of a parameter that is a vector."""
        return []

    def __repr__(self) -> str:
        options = ", ".join(f"{key}={value!r}" for key, value in self.options if value is not None)
        priors = [f"  {name}: {describe_prior(prior)}" for name, prior in self.priors.items()]
        return "\n".join([f"{type(self).__name__}({options})", *priors])

    def _rebuild(self, priors: Mapping[str, Any], options: Mapping[str, Any]) -> Self:
        arguments: dict[str, Any] = {**self.data, **self.options.model_dump(), **options}
        return type(self)(**arguments, priors=priors)

    # What a model supplies.

    @abstractmethod
    def build_graph(self) -> pm.Model: ...

    @classmethod
    @abstractmethod
    def write_example(cls, folder: Path) -> Path:
        """Write example data and a spec for it into a folder, and return the spec's path."""

    def default_priors(self) -> dict[str, PriorOrConstant]:
        """Override this where a default depends on the data."""
        return {name: parameter.default for name, parameter in self.parameters.items()}

    def default_sampler(self) -> dict[str, Any]:
        """Sampler settings where the model's needs differ from NUTS's."""
        return {}

    def prepare(self) -> xr.Dataset:
        """Bases and the like. They may depend on the data and options, but not on the priors."""
        return xr.Dataset()

    def draw(self, sampler: Any, progressbar: bool) -> xr.DataTree:
        """The posterior's draws. Override this only where chains on the graph will not do."""
        starts = self.starts(sampler.chains, np.random.default_rng(sampler.seed))
        return sample(self.graph, self.steps(), starts, sampler, progressbar, self.target_accept)

    def steps(self) -> list[Any]:
        """Custom step methods. With none, nutpie samples the graph."""
        return []

    def starts(self, chains: int, rng: np.random.Generator) -> list[dict[str, Any]] | None:
        """Starting values for each chain, if PyMC's own will not do."""
        return None
