"""What both of the memory variant's samplers do: keep a state, and draw the whole numbers."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pytensor.tensor import TensorVariable

from envbayes.inference.logp.compiled import CompiledLogp
from envbayes.inference.steps import GridGibbs
from envbayes.inference.steps.base import Point, Seed, Stats, Step
from envbayes.models.analog.sampler.states import INTEGER_BLOCKS, State, States

LONG_RECORD = 150  # periods


class MemoryStep(Step):
    """Updates the memory graph. A subclass moves the continuous parameters and the coefficients.

    `GridGibbs` draws the whole numbers given the anomalies, where their density is that of a normal
    and needs no pass over the counts. The coefficients then shift to keep those anomalies.
    """

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"acceptance": (float, [])}

    def __init__(
        self,
        vars: Sequence[TensorVariable],
        states: States,
        grids: Mapping[str, np.ndarray],
        *,
        model: pm.Model,
        rng: Seed = None,
        **_: object,
    ) -> None:
        super().__init__(vars, model=model, rng=rng)
        self.states, self.grids = states, grids
        self.free_integers = [name for name in grids if model[name] in model.free_RVs]
        self.fixed_integers = {
            name: int(grid[0]) for name, grid in grids.items() if name not in self.free_integers
        }
        self.gibbs = {
            entry: GridGibbs(
                [model[name] for name in names],
                grids={name: grids[name] for name in names},
                compiled_logp=CompiledLogp(["counts"], names, partial(self._on_grid, names)),
                model=model,
            )
            for entry, block in enumerate(INTEGER_BLOCKS)
            if (names := [name for name in block if name in self.free_integers])
        }
        self.parts = list(self.gibbs.values())
        # On a long record the forcing's grid would take most of a step, so it is drawn less often.
        self.forcing_rate = min(LONG_RECORD / len(states.density.totals), 1)
        self.gibbs_rate = 1.0
        self.restart()

    def restart(self) -> None:
        self.state: State | None = None
        self.n_tuned = 0

    def step(self, point: Point) -> tuple[Point, Stats]:
        self.n_tuned += self.tune
        state, acceptance = self.move(self.resume(point))
        self.state = state
        point = point | {name: np.array(state.integers[name]) for name in self.free_integers}
        for entry, gibbs in self.gibbs.items():
            if self.rng.random() > self.gibbs_rate * (self.forcing_rate if entry == 0 else 1):
                continue
            point, _ = gibbs.step(point)
            self.state = state = self.states.with_integers(state, self._integers_in(point))
        return point | self._continuous(state), [{"acceptance": acceptance}]

    @abstractmethod
    def move(self, state: State) -> tuple[State, float]:
        """Move on from a state. Also returns the coefficients' acceptance rate."""

    def resume(self, point: Point) -> State:
        """The state at PyMC's point."""
        last, integers = self.state, self._integers_in(point)
        if last and last.integers == integers:
            values = self._continuous(last)
            if all((point[name] == value).all() for name, value in values.items()):
                return last
        vector, coefficients = self.states.priors.vector(point), np.array(point["coefficients"])
        state = self.states.at(vector, integers, coefficients)
        if state.logp == -math.inf:
            raise SamplingError(f"The log density is not finite at {state.params}.")
        return state

    def accept_periods(
        self, state: State, trial: State, change: np.ndarray
    ) -> tuple[State, np.ndarray]:
        """Test each period's trial coefficients. Also returns the acceptance probabilities."""
        acceptance = np.exp(np.minimum(np.nan_to_num(change, nan=-np.inf), 0))
        accepted = self.rng.random(len(change)) < acceptance
        coefficients = np.where(accepted[:, None], trial.coefficients, state.coefficients)
        log_likelihood = np.where(accepted, trial.log_likelihood, state.log_likelihood)
        return state._replace(coefficients=coefficients, log_likelihood=log_likelihood), acceptance

    def _continuous(self, state: State) -> Point:
        return self.states.priors.point(state.vector) | {"coefficients": state.coefficients.copy()}

    def _integers_in(self, point: Point) -> dict[str, int]:
        return self.fixed_integers | {name: int(point[name]) for name in self.free_integers}

    def _on_grid(self, names: Sequence[str], *grids: np.ndarray) -> np.ndarray:
        assert self.state, "a step keeps its state before it draws the whole numbers"
        return self.states.on_grid(self.state, names, *grids)
