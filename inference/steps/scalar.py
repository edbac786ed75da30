"""Updates of one continuous number at a time, under whatever prior the graph gives it."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError

from envbayes.data.core.errors import InputError
from envbayes.inference.logp.compiled import CompiledLogp
from envbayes.inference.steps.base import (
    GraphFunction,
    Point,
    Seed,
    Stats,
    Step,
    Variables,
    compiled_logp_from,
    conditional_logp,
    values_of,
)

MAX_STEPS_OUT = 20


def slice_move(
    value: float,
    current: float,
    logp: Callable[[float], float],
    scale: float,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Make one slice move, by stepping out and shrinkage (Neal 2003).

    Parameters
    ----------
    value, current
        The present value, and its log density.
    logp
        The log density, as a function of the value.
    scale
        The width of each step out.
    rng
        The chain's generator.

    Returns
    -------
    tuple of float
        The next value, and its log density.
    """
    level = current - rng.exponential()
    left = value - scale * rng.random()
    right = left + scale
    # Splitting the limit at random keeps the move reversible when the limit is reached.
    steps_left = int(MAX_STEPS_OUT * rng.random())
    for _ in range(steps_left):
        if logp(left) < level:
            break
        left -= scale
    for _ in range(MAX_STEPS_OUT - 1 - steps_left):
        if logp(right) < level:
            break
        right += scale
    while True:
        trial = rng.uniform(left, right)
        trial_logp = logp(trial)
        if not trial_logp < level:
            return trial, trial_logp
        left, right = (trial, right) if trial < value else (left, trial)


def tuned_width(scale: float, move: float, n_tuned: int) -> float:
    """Update a slice's width, as a running mean of four times the size of its moves."""
    return scale + (4 * abs(move) - scale) / min(n_tuned + 1, 50)


class ScalarStep(Step):
    """Moves one scalar on its unconstrained scale, Jacobian included.

    Unlike PyMC's own steps it evaluates only the terms that hold the variable, and can hand the
    costly ones to a `CompiledLogp`. A subclass implements `move`.

    Parameters
    ----------
    vars
        One continuous scalar variable.
    compiled_logp
        Fast code for some of the terms that hold it.
    model
        The graph. By default, the model in context.
    rng
        A seed or generator, for use outside `pymc.sample`.
    """

    def __init__(
        self,
        vars: Variables,
        *,
        compiled_logp: CompiledLogp | None = None,
        model: pm.Model | None = None,
        rng: Seed = None,
        shortcut: CompiledLogp | None = None,
        **_: object,
    ) -> None:
        compiled_logp = compiled_logp_from(compiled_logp=compiled_logp, shortcut=shortcut)
        model = pm.modelcontext(model)
        super().__init__(vars, model=model, rng=rng)
        if len(self.vars) != 1 or self.vars[0].ndim or not self.vars[0].dtype.startswith("float"):
            raise InputError(f"Give {type(self).__name__} one continuous scalar variable.")
        self.compiled_logp = compiled_logp
        inputs = values_of(model, compiled_logp.inputs) if compiled_logp else []
        rest = conditional_logp(model, self.vars, compiled_logp.replaces if compiled_logp else ())
        self.terms = GraphFunction(model, [rest, *inputs])
        self.restart()

    def restart(self) -> None:
        self.scale, self.n_tuned = 1.0, 0

    def logp(self, point: Point) -> float:
        """Evaluate the variable's conditional density.

        Parameters
        ----------
        point
            The unconstrained value of every free variable, by name.

        Returns
        -------
        float
            The log density up to a constant, or minus infinity where it is not finite.
        """
        rest, *inputs = self.terms(point)
        logp = float(rest)
        if self.compiled_logp and logp > -math.inf:
            logp += self.compiled_logp.logp(*inputs)
        return logp if math.isfinite(logp) else -math.inf

    def step(self, point: Point) -> tuple[Point, Stats]:
        """Update the variables once.

        Parameters
        ----------
        point
            The unconstrained value of every free variable, by name.

        Returns
        -------
        point : dict
            The next point.
        stats : list of dict
            PyMC's sampler statistics, of which this step has none.

        Raises
        ------
        SamplingError
            If the log density is not finite at `point`.
        """
        name = self.vars[0].name
        current = self.logp(point)
        if current == -math.inf:
            raise SamplingError(f"The log density is not finite at {name} = {point[name]}.")
        self.n_tuned += self.tune
        value = self.move(
            float(point[name]), current, lambda x: self.logp(point | {name: np.asarray(x)})
        )
        return point | {name: np.array(value)}, [{}]

    @abstractmethod
    def move(self, value: float, current: float, logp: Callable[[float], float]) -> float:
        """Make one move, and tune it if the chain is tuning.

        Parameters
        ----------
        value, current
            The present unconstrained value, and its log density.
        logp
            The log density, as a function of the value.

        Returns
        -------
        float
            The next value.
        """


class ScalarSlice(ScalarStep):
    """Slice sampling, with its width tuned to the moves.

    Parameters
    ----------
    vars
        One continuous scalar variable.
    compiled_logp
        Fast code for some of the terms that hold it.
    model
        The graph. By default, the model in context.
    rng
        A seed or generator, for use outside `pymc.sample`.

    Examples
    --------
    >>> with pm.Model():
    ...     sd = pm.HalfNormal("sd")
    ...     pm.Normal("y", 0, sd, observed=[0.3, -1.2])
    ...     idata = pm.sample(step=ScalarSlice([sd]))
    """

    name = "scalar_slice"

    def move(self, value: float, current: float, logp: Callable[[float], float]) -> float:
        trial, _ = slice_move(value, current, logp, self.scale, self.rng)
        if self.tune:
            self.scale = tuned_width(self.scale, trial - value, self.n_tuned)
        return trial


class ScalarMetropolis(ScalarStep):
    """A normal random walk, with its width tuned to accept 44% of proposals.

    Parameters
    ----------
    vars
        One continuous scalar variable.
    compiled_logp
        Fast code for some of the terms that hold it.
    model
        The graph. By default, the model in context.
    rng
        A seed or generator, for use outside `pymc.sample`.
    """

    name = "scalar_metropolis"

    def move(self, value: float, current: float, logp: Callable[[float], float]) -> float:
        trial = value + self.scale * self.rng.standard_normal()
        acceptance = math.exp(min(logp(trial) - current, 0))
        if self.tune:
            self.scale *= math.exp((acceptance - 0.44) / math.sqrt(self.n_tuned))
        return trial if self.rng.random() < acceptance else value


class ElementSlice(Step):
    """Slice sampling of each element of one continuous variable in turn.

    Parameters
    ----------
    vars
        One continuous variable, of any shape.
    model
        The graph. By default, the model in context.
    rng
        A seed or generator, for use outside `pymc.sample`.
    """

    name = "element_slice"

    def __init__(
        self, vars: Variables, *, model: pm.Model | None = None, rng: Seed = None, **_: Any
    ) -> None:
        model = pm.modelcontext(model)
        super().__init__(vars, model=model, rng=rng)
        if len(self.vars) != 1 or not self.vars[0].dtype.startswith("float"):
            raise InputError("Give ElementSlice one continuous variable.")
        self.terms = GraphFunction(model, [conditional_logp(model, self.vars)])
        self.restart()

    def restart(self) -> None:
        self.scales: dict[int, float] = {}
        self.n_tuned = 0

    def step(self, point: Point) -> tuple[Point, Stats]:
        """Update the variables once.

        Parameters
        ----------
        point
            The unconstrained value of every free variable, by name.

        Returns
        -------
        point : dict
            The next point.
        stats : list of dict
            PyMC's sampler statistics, of which this step has none.

        Raises
        ------
        SamplingError
            If the log density is not finite at `point`.
        """
        name = self.vars[0].name
        values = np.array(point[name])
        point = point | {name: values}

        def logp(index: int, value: float) -> float:
            values.flat[index] = value
            density = float(self.terms(point)[0])
            return density if math.isfinite(density) else -math.inf

        current = logp(0, values.flat[0])
        if current == -math.inf:
            raise SamplingError(f"The log density is not finite at {name} = {values}.")
        self.n_tuned += self.tune
        for index, old in enumerate(values.ravel().tolist()):
            scale = self.scales.get(index, 1.0)
            values.flat[index], current = slice_move(
                old, current, partial(logp, index), scale, self.rng
            )
            if self.tune:
                self.scales[index] = tuned_width(scale, values.flat[index] - old, self.n_tuned)
        return point, [{}]
