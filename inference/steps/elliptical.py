"""A joint move of a few continuous parameters, for densities that are costly to evaluate."""

import math
from collections.abc import Callable

import numpy as np

from envbayes.inference.steps.scalar import slice_move


class Ellipse:
    """Moves guided by a Student t, which is fitted to the draws while tuning.

    Where it fits well, one evaluation tests a proposal on its far side, which gives a draw that is
    about as good as an independent one. The worse it fits, the more moves are generalised
    elliptical slices (Nishihara, Murray and Adams 2014), which shrink until they succeed. Before
    the first fit, each parameter gets a slice move of its own.
    """

    DEGREES, CORRELATION = 16, -0.4
    SLICE_DEGREES = 3  # heavy tails, to bring a chain back from a skewed posterior's own
    REFIT_EVERY = 8
    CURVATURE_DRAWS = 100  # the draws that a measured curvature is worth

    def __init__(self, size: int, careful: bool = False) -> None:
        """If `careful`, at least half the moves are slices."""
        self.fewest_slices = 0.5 * careful
        self.scales, self.acceptance = np.ones(size), 0.3
        self.history: list[np.ndarray] = []
        self.curvatures: list[np.ndarray] = []
        self.shape: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def move(
        self,
        values: np.ndarray,
        current: float,
        logp: Callable[[np.ndarray], float],
        rng: np.random.Generator,
        tune: bool,
    ) -> np.ndarray:
        """The next values: either `values` itself, or those on which `logp` was last called."""
        if tune:
            self._learn(values, current, logp)
        if self.shape is None:
            moved = self._one_at_a_time(values, current, logp, rng)
            if tune:
                self.scales += (4 * abs(moved - values) - self.scales) / min(
                    len(self.history) + 1, 4
                )
            return moved
        centre, root, inverse = self.shape
        slicing = rng.random() < max(slice_share(self.acceptance), self.fewest_slices)
        degrees = self.SLICE_DEGREES if slicing else self.DEGREES
        power = (degrees + len(values)) / 2
        here = inverse @ (values - centre)
        spread = degrees + here @ here
        there = rng.standard_normal(len(values)) * math.sqrt(spread / 2 / rng.gamma(power))
        level = current + power * math.log(spread) - rng.exponential()

        def at(angle: float) -> np.ndarray:
            trial = here * math.cos(angle) + there * math.sin(angle)
            moved = centre + root @ trial
            passed = logp(moved) + power * math.log(degrees + trial @ trial) > level
            return moved if passed else values

        if not slicing:
            moved = at(math.acos(self.CORRELATION))
            self.acceptance += tune * ((moved is not values) - self.acceptance) / 20
            return moved
        angle = rng.uniform(0, math.tau)
        low, high = angle - math.tau, angle
        # Rounding alone could keep a fully shrunk move from passing.
        while (moved := at(angle)) is values and high - low > 1e-10:
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = rng.uniform(low, high)
        return moved

    def _one_at_a_time(
        self,
        values: np.ndarray,
        current: float,
        logp: Callable[[np.ndarray], float],
        rng: np.random.Generator,
    ) -> np.ndarray:
        values = values.copy()
        for n, chosen in enumerate(np.eye(len(values), dtype=bool)):

            def along(value: float, chosen: np.ndarray = chosen) -> float:
                return logp(np.where(chosen, value, values))

            values[n], current = slice_move(values[n], current, along, self.scales[n], rng)
        return values

    def _learn(
        self, values: np.ndarray, current: float, logp: Callable[[np.ndarray], float]
    ) -> None:
        """Fit the t to the density's curvature, and more and more to the draws."""
        self.history.append(values)
        n = len(self.history)
        if n % self.REFIT_EVERY:
            return
        if (n // self.REFIT_EVERY).bit_count() == 1:
            root = self.shape[1] if self.shape else np.diag(self.scales / 4)
            self.curvatures.append(_covariance_from_curvature(values, current, logp, root))
        recent = np.array(self.history[n // 3 :])
        share = len(recent) / (len(recent) + self.CURVATURE_DRAWS)
        curved = np.mean(self.curvatures[-2:], axis=0)
        root = np.linalg.cholesky(share * np.cov(recent, rowvar=False) + (1 - share) * curved)
        self.shape = recent.mean(axis=0), root, np.linalg.inv(root)


def _covariance_from_curvature(
    values: np.ndarray, current: float, logp: Callable[[np.ndarray], float], root: np.ndarray
) -> np.ndarray:
    """By second differences over about one sd, which `root` estimates."""

    def fall(step: np.ndarray) -> float:
        return 2 * current - logp(values + step) - logp(values - step)

    precision = np.diag([fall(step) for step in root.T])
    for i, j in zip(*np.triu_indices(len(values), 1), strict=True):
        precision[j, i] = (fall(root[:, i] + root[:, j]) - precision[i, i] - precision[j, j]) / 2
    if not np.isfinite(precision).all():
        return root @ root.T
    sharpness, directions = np.linalg.eigh(precision)
    turned = root @ directions
    return turned / sharpness.clip(0.5, 100) @ turned.T


def slice_share(acceptance: float) -> float:
    """How often to make a sure but costly move, when a cheap one is accepted at this rate."""
    return min(max(1.3 - 2.5 * acceptance, 0.1), 0.9)


class Pace:
    """Learns how often to repeat a move, so that its slowest parameter forgets where it was."""

    MAX_REPEATS, CORRELATION = 8, 0.55  # from one draw to the next

    def __init__(self, positions: list[int], fewest: int = 1) -> None:
        self.positions, self.repeats = positions, fewest
        self.moves: list[tuple[np.ndarray, np.ndarray]] = []

    def record(self, before: np.ndarray, after: np.ndarray) -> None:
        self.moves.append((before[self.positions], after[self.positions]))

    def update(self) -> None:
        if len(self.moves) < 20:
            return
        before, after = np.array(self.moves).transpose(1, 0, 2)
        varies = np.ptp(after, axis=0) > 0
        if varies.any():
            jumps = ((after - before) ** 2).mean(axis=0)[varies] / after.var(axis=0)[varies]
            correlation = min(max(1 - jumps.min() / 2, 0.01), 0.99)
            needed = math.log(self.CORRELATION) / math.log(correlation)
            self.repeats = min(max(math.ceil(needed), self.repeats), self.MAX_REPEATS)
