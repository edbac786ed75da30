"""What the step methods share: per-chain state, and conditional densities read from the graph."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_value_vars_from_user_vars
from pytensor.graph.traversal import ancestors

from envbayes.inference.core.graphs import exact_rounding

type Point = dict[str, np.ndarray]
type Stats = list[dict[str, Any]]


@dataclass(frozen=True)
class Shortcut:
    """A fast function that stands in for some costly terms of a graph's log density.

    `logp` takes the values of `inputs`, on their natural scale. Every term that is not named in
    `replaces`, priors included, still comes from the graph.
    """

    replaces: Sequence[str]
    inputs: Sequence[str]
    logp: Callable[..., Any]


class GraphFunction:
    """Expressions in a model's value variables, compiled for calls with little overhead."""

    def __init__(self, model: pm.Model, outputs: Sequence[Any]) -> None:
        needed = set(ancestors(outputs))
        inputs = [value for value in model.value_vars if value in needed]
        self.types = {value.name: value.dtype for value in inputs}
        self.graph = inputs, list(outputs)
        self._compile()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"function": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._compile()

    def _compile(self) -> None:
        with exact_rounding():
            self.function = pm.compile(*self.graph, trust_input=True)

    def __call__(self, point: Point) -> list[np.ndarray]:
        return self.function(*[np.asarray(point[name], kind) for name, kind in self.types.items()])


def values_of(model: pm.Model, names: Sequence[str]) -> list[Any]:
    """Named variables on their natural scale, as expressions in the value variables."""
    return model.replace_rvs_by_values([model[name] for name in names])


def conditional_logp(model: pm.Model, values: Sequence[Any], without: Sequence[str] = ()) -> Any:
    """The sum of the terms of the log density in which any of the value variables appears."""
    terms = [term for term in model.basic_RVs + model.potentials if term.name not in without]
    parts = model.logp(terms, sum=False) if terms else []
    wanted = [part.sum() for part in parts if not set(values).isdisjoint(ancestors([part]))]
    return pt.add(pt.zeros(()), *wanted) if wanted else pt.zeros(())


class Step(BlockedStep):
    """A step method whose tuning starts afresh for each chain, so cores never change the draws."""

    _state_class = StepMethodState
    parts: Sequence["Step"] = ()  # steps that this one drives, which share its chain and tuning

    def __init__(self, vars: Any, *, model: pm.Model, rng: Any = None) -> None:
        self.vars = get_value_vars_from_user_vars(vars, model)
        self.rng = np.random.default_rng(rng)
        self.tune = True
        self.n_tune = 0

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self.tune, self.n_tune = tune > 0, tune
        self.restart()
        for part in self.parts:
            part.setup_chain(self.rng, tune, draws)

    def stop_tuning(self) -> None:
        super().stop_tuning()
        for part in self.parts:
            part.stop_tuning()

    def restart(self) -> None:
        """Forget whatever was learnt from an earlier chain."""
