"""The memory variant's sampler."""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from scipy import optimize

from envbayes.inference.steps.base import Point, Stats, Step
from envbayes.inference.steps.elliptical import Ellipse, Pace, slice_share
from envbayes.models.analog.graph.noise import DISPERSION
from envbayes.models.analog.sampler import process_kernels as kernels
from envbayes.models.analog.sampler.density import Density, Values
from envbayes.models.analog.sampler.guide import Guide, Priors

FEW_COUNTS = 8000


class State(NamedTuple):
    scalars: np.ndarray  # as the graph holds them
    values: Values
    prior: float
    process: kernels.Process
    surrogate: kernels.Surrogate
    normal: kernels.Normal
    white: np.ndarray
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
        vars: Any,
        density: Density,
        priors: Priors,
        *,
        model: pm.Model,
        rng: Any = None,
        **_: Any,
    ) -> None:
        super().__init__(vars, model=model, rng=rng)
        self.density, self.priors = density, priors
        self.of_process = list(priors.slots.values())
        self.others = [
            n for n in range(len(priors.types)) if n not in [*self.of_process, *priors.grids]
        ]
        self.restart()

    def restart(self) -> None:
        self.state: State | None = None
        self.guide: Guide
        self.process_ellipse = Ellipse(len(self.of_process))
        self.process_pace = Pace([*self.of_process, *self.priors.grids])
        # Few counts leave the other parameters skewed, and also make their moves cheap.
        few = self.density.history.seen.sum() < FEW_COUNTS
        self.other_ellipse = Ellipse(len(self.others), careful=few)
        self.other_pace = Pace(self.others, 4 if few else 2)
        self.visited: list[np.ndarray] = []
        self.window: list[np.ndarray] = []
        self.step_size, self.n_tuned, self.subchain_acceptance = 0.5, 0, 0.5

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

    def carry(self, scalars: np.ndarray, white: np.ndarray) -> State | None:
        """The state with these scalars and the coefficients at `white`, if it is possible."""
        prior, values = self.priors.read(scalars)
        if prior == -math.inf:
            return None
        state = State(scalars, values, prior, *self.approximation(values), white, white, 0)
        return self.shifted(state, white)

    def shifted(self, state: State, white: np.ndarray) -> State | None:
        """The same scalars, with other coefficients."""
        coefficients = kernels.place(state.normal, white)
        terms = kernels.process_logp(state.process, coefficients)
        terms += self.density.log_likelihood(state.values, coefficients)
        state = state._replace(white=white, coefficients=coefficients, terms=terms)
        return state if math.isfinite(state.logp) else None

    def approximation(
        self, values: Values
    ) -> tuple[kernels.Process, kernels.Surrogate, kernels.Normal]:
        process = self.density.process(values)
        surrogate = kernels.Surrogate(self.precision / self.dispersion(values), self.measured)
        return process, surrogate, kernels.normal_of(process, surrogate)

    def dispersion(self, values: Values) -> float:
        """A typical count's variance over its mean, by which the surrogate's precision falls."""
        linear, quadratic = (values.get(name, 0) for name in DISPERSION)
        return 1 + linear + quadratic * self.typical

    def state_at(self, scalars: np.ndarray, coefficients: np.ndarray) -> State:
        values = self.priors.read(scalars)[1]
        if state := self.carry(
            scalars, kernels.whiten(self.approximation(values)[2], coefficients)
        ):
            return state
        raise SamplingError(f"The log density is not finite at {values}.")

    def resume(self, point: Point) -> State:
        scalars = np.array([point[name] for name in self.priors.types], dtype=float)
        coefficients, last = np.array(point["coefficients"]), self.state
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
        # A quarter orbit takes a normal to an independent point.
        n_steps = min(math.ceil(math.pi / 2 / self.step_size), self.MAX_STEPS)
        size = self.step_size * self.rng.uniform(0.8, 1.2)
        given = *self.density.data(state.values), state.surrogate, state.normal, state.white
        white, kinetic = kernels.split_hmc(*given, size, n_steps, self.rng)
        trial = self.shifted(state, white)
        change = trial.terms - state.terms - kinetic if trial else math.nan
        acceptance = math.exp(min(change, 0)) if math.isfinite(change) else 0.0
        if self.tune:
            self.step_size *= math.exp((acceptance - self.TARGET_ACCEPTANCE) / self.n_tuned**0.5)
            self.step_size = min(self.step_size, 1.0)
        return trial if trial and self.rng.random() < acceptance else state, acceptance

    def move_others(self, state: State) -> State:
        """The level's and the counts' parameters, and those of any hierarchical priors."""
        return self.move_block(state, self.others, self.other_ellipse)

    def move_process(self, state: State) -> State:
        # The subchain cannot leave its tables, so exact moves are mixed in.
        if (self.tune and self.n_tuned <= 12) or self.rng.random() < slice_share(
            self.subchain_acceptance
        ):
            state = self.move_block(state, self.of_process, self.process_ellipse)
        given = state.scalars, state.values, state.surrogate, self.SUBCHAIN_STEPS, self.rng
        scalars, rise = self.guide.propose(*given)
        trial = self.carry(scalars, state.white) if math.isfinite(rise) else None
        acceptance = math.exp(min(trial.logp - state.logp - rise, 0)) if trial else 0.0
        self.subchain_acceptance += self.tune * (acceptance - self.subchain_acceptance) / 30
        return trial if trial and self.rng.random() < acceptance else state

    def move_block(self, state: State, block: list[int], ellipse: Ellipse) -> State:
        last: State | None = state

        def logp(values: np.ndarray) -> float:
            nonlocal last
            scalars = state.scalars.copy()
            scalars[block] = values
            last = self.carry(scalars, state.white)
            return last.logp if last else -math.inf

        here = state.scalars[block]
        moved = ellipse.move(here, state.logp, logp, self.rng, self.tune) if block else here
        return state if moved is here or last is None else last

    # Tuning.

    def adapt(self, state: State) -> State:
        self.n_tuned += 1
        self.window.append(state.coefficients)
        self.visited.append(state.scalars)
        if self.n_tuned in (12, 36, self.n_tune) or self.n_tuned % 108 == 72:
            self.guide.tabulate(np.array(self.visited[self.n_tuned // 4 :]))
            self.guide.weigh_cells(state.values, state.surrogate)
        if self.n_tuned == self.n_tune:
            self.process_pace.update()
            self.other_pace.update()
        # Windows double in length, and leave the end of tuning to the step size.
        if self.n_tuned.bit_count() > 1 or self.n_tuned > 0.9 * self.n_tune:
            return state
        about, self.window = np.mean(self.window, axis=0), []
        self.approximate(state.values, self.mode(state) if self.n_tuned <= 2 else about)
        state = self.state_at(state.scalars, state.coefficients)
        if self.n_tuned <= 2:  # from far away no orbit is accepted, so start within the normal
            return self.shifted(state, self.rng.standard_normal(about.shape)) or state
        return state

    def approximate(self, values: Values, about: np.ndarray) -> None:
        """Fit the surrogate to the likelihood's slope and information at some coefficients."""
        history, basis, level, noise = data = self.density.data(values)
        rate = kernels.mean_counts(basis, level, about) / (1 - noise.zero)
        information = (1 - noise.zero) * rate / (1 + rate / noise.size if len(noise.size) else 1)
        information = history.seen * information.reshape(history.seen.shape)
        precision = information @ basis.patterns.T**2 + 1e-9
        self.measured = about + kernels.likelihood_gradient(*data, about) / precision
        self.typical = float(np.average(history.usual, weights=information))
        self.precision = precision * self.dispersion(values)

    def mode(self, state: State) -> np.ndarray:
        """The most likely coefficients, given the scalars."""
        given = *self.density.data(state.values), state.surrogate, state.normal

        def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
            white = flat.reshape(state.white.shape)
            if trial := self.shifted(state, white):
                return -trial.terms, (white - kernels.missed_force(*given, white)).ravel()
            return math.inf, flat

        start, options = state.white.ravel(), {"maxiter": 30}
        best = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
        return kernels.place(state.normal, best.x.reshape(state.white.shape))
