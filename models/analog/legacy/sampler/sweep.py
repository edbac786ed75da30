"""The memory variant's sampler."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pytensor.tensor import TensorVariable
from scipy import optimize

from envbayes.inference.steps.base import Point, Stats, Step
from envbayes.inference.steps.elliptical import Ellipse, Pace, slice_share
from envbayes.models.analog.legacy.sampler.approximation_kernels import (
    Normal,
    Surrogate,
    approximate_posterior,
    residual_grad,
    unwhiten,
    whiten,
)
from envbayes.models.analog.legacy.sampler.density import Density, Values
from envbayes.models.analog.legacy.sampler.guide import Guide, ScalarPriors
from envbayes.models.analog.legacy.sampler.likelihood_kernels import likelihood_grad, mean_counts
from envbayes.models.analog.legacy.sampler.process_kernels import Process, process_logp
from envbayes.models.analog.legacy.sampler.update_kernels import split_hmc
from envbayes.models.analog.options import DISPERSION

FEW_COUNTS = 8000  # below this, the parameters of the level and the family get more moves


class State(NamedTuple):
    """A point of the chain, with everything that has been worked out at it."""

    scalars: np.ndarray  # as the graph holds them
    values: Values
    prior: float  # the scalars' log prior
    process: Process
    surrogate: Surrogate
    normal: Normal
    white: np.ndarray  # the coefficients, in the standard units of `normal`
    coefficients: np.ndarray
    terms: float  # the graph's `process` and `counts`

    @property
    def logp(self) -> float:
        """The density of the scalars and the whitened coefficients."""
        return self.prior + self.normal.log_jacobian + self.terms


class MemorySweep(Step):
    """Updates every variable of the memory graph, guided by a normal approximation.

    The coefficients move by split HMC. The scalars move with the coefficients held at the same
    place in that approximation, which carries them along. So the scalars mix almost as if the
    coefficients were integrated out, yet every move is tested against the exact density.
    """

    name = "memory_sweep"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"acceptance": (float, [])}
    TARGET_ACCEPTANCE, MAX_STEPS = 0.8, 40
    SUBCHAIN_STEPS = 24

    def __init__(
        self,
        vars: Sequence[TensorVariable],
        density: Density,
        priors: ScalarPriors,
        *,
        model: pm.Model,
        rng: np.random.Generator | int | None = None,
        **_: object,
    ) -> None:
        super().__init__(vars, model=model, rng=rng)
        self.density, self.priors = density, priors
        self.process_block = list(priors.slots.values())
        self.other_block = [
            n for n in range(len(priors.types)) if n not in [*self.process_block, *priors.grids]
        ]
        self.restart()

    def restart(self) -> None:
        self.state: State | None = None
        self.guide: Guide
        self.process_ellipse = Ellipse(len(self.process_block))
        self.process_pace = Pace([*self.process_block, *self.priors.grids])
        # Few counts leave the other parameters skewed, and also make their moves cheap.
        few = self.density.history.seen.sum() < FEW_COUNTS
        self.other_ellipse = Ellipse(len(self.other_block), careful=few)
        self.other_pace = Pace(self.other_block, 4 if few else 2)
        self.visited: list[np.ndarray] = []
        self.window: list[np.ndarray] = []
        self.step_size = 0.5
        self.n_tuned = 0
        self.subchain_acceptance = 0.5

    def step(self, point: Point) -> tuple[Point, Stats]:
        state = self.resume(point)
        if self.tune:
            state = self.adapt(state)
        state, acceptance = self.move_coefficients(state)
        for pace, move in (
            (self.other_pace, self.move_others),
            (self.process_pace, self.move_process),
        ):
            for _ in range(pace.repeats):
                before, state = state, move(state)
                if self.tune and self.n_tuned > self.n_tune / 2:
                    pace.record(before.scalars, state.scalars)
        self.state = state
        scalars = zip(self.priors.types.items(), state.scalars, strict=True)
        moved = {name: np.array(value, kind) for (name, kind), value in scalars}
        return moved | {"coefficients": state.coefficients.copy()}, [{"acceptance": acceptance}]

    # States.

    def with_scalars(self, scalars: np.ndarray, white: np.ndarray) -> State | None:
        """The state with these scalars and the coefficients at `white`, if it is possible."""
        prior, values = self.priors.read(scalars)
        if prior == -math.inf:
            return None
        state = State(scalars, values, prior, *self.approximation(values), white, white, 0)
        return self.with_white(state, white)

    def with_white(self, state: State, white: np.ndarray) -> State | None:
        """The same scalars, with other coefficients."""
        coefficients = unwhiten(state.normal, white)
        terms = process_logp(state.process, coefficients)
        terms += self.density.log_likelihood(state.values, coefficients)
        state = state._replace(white=white, coefficients=coefficients, terms=terms)
        return state if math.isfinite(state.logp) else None

    def approximation(self, values: Values) -> tuple[Process, Surrogate, Normal]:
        """The process, the surrogate likelihood, and the normal posterior that they make."""
        process = self.density.process(values)
        surrogate = Surrogate(self.precision / self.dispersion(values), self.measured)
        return process, surrogate, approximate_posterior(process, surrogate)

    def dispersion(self, values: Values) -> float:
        """A typical count's variance over its mean, by which the surrogate's precision falls."""
        linear, quadratic = (values.get(name, 0) for name in DISPERSION)
        return 1 + linear + quadratic * self.typical

    def state_at(self, scalars: np.ndarray, coefficients: np.ndarray) -> State:
        """The state with these scalars and coefficients, whose density must be finite."""
        values = self.priors.read(scalars)[1]
        _, _, normal = self.approximation(values)
        state = self.with_scalars(scalars, whiten(normal, coefficients))
        if state:
            return state
        raise SamplingError(f"The log density is not finite at {values}.")

    def resume(self, point: Point) -> State:
        """The state at PyMC's point. A chain's first call also fits the approximation."""
        scalars = np.array([point[name] for name in self.priors.types], dtype=float)
        coefficients = np.array(point["coefficients"])
        last = self.state
        if last and (last.scalars == scalars).all() and (last.coefficients == coefficients).all():
            return last
        if last is None:
            self.approximate(self.priors.read(scalars)[1], coefficients)
            state = self.state_at(scalars, coefficients)
            self.approximate(state.values, self.mode(state))
            self.guide = Guide(self.density, self.priors, scalars)
        return self.state_at(scalars, coefficients)

    # Moves.

    def move_coefficients(self, state: State) -> tuple[State, float]:
        """Update all the coefficients by split HMC. Also returns the acceptance probability."""
        # A quarter orbit takes a normal to an independent point.
        n_steps = min(math.ceil(math.pi / 2 / self.step_size), self.MAX_STEPS)
        size = self.step_size * self.rng.uniform(0.8, 1.2)
        count_args = self.density.count_args(state.values)
        white, kinetic = split_hmc(
            *count_args, state.surrogate, state.normal, state.white, size, n_steps, self.rng
        )
        trial = self.with_white(state, white)
        change = trial.terms - state.terms - kinetic if trial else math.nan
        acceptance = math.exp(min(change, 0)) if math.isfinite(change) else 0.0
        if self.tune:
            self.step_size *= math.exp((acceptance - self.TARGET_ACCEPTANCE) / self.n_tuned**0.5)
            self.step_size = min(self.step_size, 1.0)
        return trial if trial and self.rng.random() < acceptance else state, acceptance

    def move_others(self, state: State) -> State:
        """Update the parameters of the level, of the family, and of any hierarchical priors."""
        return self.move_block(state, self.other_block, self.other_ellipse)

    def move_process(self, state: State) -> State:
        """Update the analogs' and the anomaly's parameters, by a subchain and one exact test."""
        # The subchain cannot leave its tables, so exact moves are mixed in.
        is_early = self.tune and self.n_tuned <= 12
        if is_early or self.rng.random() < slice_share(self.subchain_acceptance):
            state = self.move_block(state, self.process_block, self.process_ellipse)
        scalars, rise = self.guide.propose(
            state.scalars, state.values, state.surrogate, self.SUBCHAIN_STEPS, self.rng
        )
        trial = self.with_scalars(scalars, state.white) if math.isfinite(rise) else None
        acceptance = math.exp(min(trial.logp - state.logp - rise, 0)) if trial else 0.0
        if self.tune:
            self.subchain_acceptance += (acceptance - self.subchain_acceptance) / 30
        return trial if trial and self.rng.random() < acceptance else state

    def move_block(self, state: State, block: list[int], ellipse: Ellipse) -> State:
        """Update the scalars at the positions in `block`, holding the whitened coefficients."""
        last: State | None = state

        def logp(values: np.ndarray) -> float:
            nonlocal last
            scalars = state.scalars.copy()
            scalars[block] = values
            last = self.with_scalars(scalars, state.white)
            return last.logp if last else -math.inf

        current = state.scalars[block]
        moved = ellipse.move(current, state.logp, logp, self.rng, self.tune) if block else current
        return state if moved is current or last is None else last

    # Tuning.

    def adapt(self, state: State) -> State:
        """Take one tuning step: on a schedule, refit the surrogate and the subchain's proposals."""
        self.n_tuned += 1
        self.window.append(state.coefficients)
        self.visited.append(state.scalars)
        if self.n_tuned in (12, 36, self.n_tune) or self.n_tuned % 108 == 72:
            self.guide.tabulate(np.array(self.visited[self.n_tuned // 4 :]))
            self.guide.weight_cells(state.values, state.surrogate)
        if self.n_tuned == self.n_tune:
            self.process_pace.update()
            self.other_pace.update()
        # Windows double in length, and leave the end of tuning to the step size.
        if self.n_tuned.bit_count() > 1 or self.n_tuned > 0.9 * self.n_tune:
            return state
        centre = np.mean(self.window, axis=0)
        self.window = []
        self.approximate(state.values, self.mode(state) if self.n_tuned <= 2 else centre)
        state = self.state_at(state.scalars, state.coefficients)
        if self.n_tuned <= 2:  # from far away no orbit is accepted, so start within the normal
            return self.with_white(state, self.rng.standard_normal(centre.shape)) or state
        return state

    def approximate(self, values: Values, centre: np.ndarray) -> None:
        """Fit the surrogate to the likelihood's gradient and information at some coefficients."""
        history, basis, level, noise = data = self.density.count_args(values)
        rate = mean_counts(basis, level, centre) / (1 - noise.zero_share)
        information = (
            (1 - noise.zero_share) * rate / (1 + rate / noise.size if len(noise.size) else 1)
        )
        information = history.seen * information.reshape(history.seen.shape)
        precision = information @ basis.patterns.T**2 + 1e-9
        self.measured = centre + likelihood_grad(*data, centre) / precision
        self.typical = float(np.average(history.typical, weights=information))
        self.precision = precision * self.dispersion(values)

    def mode(self, state: State) -> np.ndarray:
        """The coefficients' conditional mode, given the scalars."""
        count_args = self.density.count_args(state.values)

        def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
            white = flat.reshape(state.white.shape)
            if trial := self.with_white(state, white):
                grad = residual_grad(*count_args, state.surrogate, state.normal, white)
                return -trial.terms, (white - grad).ravel()
            return math.inf, flat

        start = state.white.ravel()
        options = {"maxiter": 30}
        best = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
        return unwhiten(state.normal, best.x.reshape(state.white.shape))
