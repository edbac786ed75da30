"""What the step methods share: per-chain state, and conditional densities read from the graph."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_value_vars_from_user_vars
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from envbayes.inference.core.arguments import current_names
from envbayes.inference.core.graphs import exact_rounding, logp_terms
from envbayes.inference.logp.compiled import CompiledLogp

type Point = dict[str, np.ndarray]
type Stats = list[dict[str, Any]]
type Variables = TensorVariable | Sequence[TensorVariable]
type Seed = np.random.Generator | int | None


class GraphFunction:
    """Expressions in a model's value variables, compiled for calls with little overhead.

    Call it with a point, to get a list of the expressions' values. It can be pickled.

    Parameters
    ----------
    model
        The graph.
    outputs
        The expressions, as `values_of` and `conditional_logp` give them.
    """

    def __init__(self, model: pm.Model, outputs: Sequence[TensorVariable]) -> None:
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


def values_of(model: pm.Model, names: Sequence[str]) -> list[TensorVariable]:
    """Express some variables in terms of the value variables.

    Parameters
    ----------
    model
        The graph.
    names
        The names of the variables.

    Returns
    -------
    list of TensorVariable
        Each on its natural scale.
    """
    return model.replace_rvs_by_values([model[name] for name in names])


def conditional_logp(
    model: pm.Model, values: Sequence[TensorVariable], without: Sequence[str] = ()
) -> TensorVariable:
    """Build the log conditional density of some variables, up to a constant.

    Parameters
    ----------
    model
        The graph.
    values
        The value variables.
    without
        The names of variables and potentials whose terms to leave out.

    Returns
    -------
    TensorVariable
        The sum of the terms of the log density in which any of `values` appears.
    """
    terms = [term for term in model.basic_RVs + model.potentials if term.name not in without]
    variables = {model.values_to_rvs[value] for value in values}
    terms = [term for term in terms if not variables.isdisjoint(ancestors([term]))]
    parts = logp_terms(model, terms)
    wanted = [part.sum() for part in parts if not set(values).isdisjoint(ancestors([part]))]
    return pt.add(pt.zeros(()), *wanted) if wanted else pt.zeros(())


def compiled_logp_from(**by_name: CompiledLogp | None) -> CompiledLogp | None:
    """A step's `compiled_logp`, under whichever of its names it was given."""
    keywords = {name: value for name, value in by_name.items() if value is not None}
    return current_names(keywords, "Step").get("compiled_logp")


class Step(BlockedStep):
    """A step method whose tuning starts afresh for each chain, so cores never change the draws.

    A subclass implements `step`, and resets whatever it tunes in `restart`.

    Parameters
    ----------
    vars
        The variables to update.
    model
        Their graph.
    rng
        A seed or generator, for use outside `pymc.sample`, which seeds each chain itself.
    """

    _state_class = StepMethodState
    parts: Sequence["Step"] = ()  # steps that this one drives, which share its chain and tuning

    def __init__(self, vars: Variables, *, model: pm.Model, rng: Seed = None) -> None:
        self.vars = get_value_vars_from_user_vars(vars, model)
        self.rng = np.random.default_rng(rng)
        self.tune = True
        self.n_tune = 0

    def setup_chain(self, rng: Seed, tune: int, draws: int) -> None:
        """Begin a chain, for this step and its `parts`.

        Parameters
        ----------
        rng
            The chain's seed or generator.
        tune, draws
            The numbers of tuning steps and of draws.
        """
        super().setup_chain(rng, tune, draws)
        self.tune, self.n_tune = tune > 0, tune
        self.restart()
        for part in self.parts:
            part.setup_chain(self.rng, tune, draws)

    def stop_tuning(self) -> None:
        """Fix the tuning of this step and its `parts`."""
        super().stop_tuning()
        for part in self.parts:
            part.stop_tuning()

    def restart(self) -> None:
        """Forget whatever was learnt from an earlier chain."""

    def learn(self, posterior: Mapping[str, np.ndarray]) -> bool:
        """Improve the proposals from a run's draws, if those show them to be poor.

        Parameters
        ----------
        posterior
            Each traced variable's natural values, of shape (chain, draw, ...).

        Returns
        -------
        bool
            Whether it did. A run of no set length then starts again, as those draws were tuning.
        """
        return False


class Sweeps(Step):
    """Runs some steps in turn, several times for each draw. Its statistics are the last step's.

    Parameters
    ----------
    vars
        All the variables that the steps update.
    parts
        The steps.
    sweeps
        How many times each runs.
    model
        The graph.
    """

    name = "sweeps"

    def __init__(
        self, vars: Variables, *, parts: Sequence[Step], sweeps: int, model: pm.Model, **_: object
    ) -> None:
        super().__init__(vars, model=model)
        self.parts, self.sweeps = parts, sweeps
        self.stats_dtypes = parts[-1].stats_dtypes
        self.stats_dtypes_shapes = parts[-1].stats_dtypes_shapes

    def step(self, point: Point) -> tuple[Point, Stats]:
        stats: Stats = []
        for _ in range(self.sweeps):
            for part in self.parts:
                point, stats = part.step(point)
        return point, stats
