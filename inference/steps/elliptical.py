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

    Parameters
    ----------
    size
        The number of parameters.
    careful
        If true, at least half the moves are slices.
    """

    DEGREES, CORRELATION = 16, -0.4
    SLICE_DEGREES = 3  # heavy tails, to bring a chain back from the tail of a skewed posterior
    REFIT_EVERY = 8
    CURVATURE_DRAWS = 100  # the draws that a measured curvature is worth

    def __init__(self, size: int, careful: bool = False) -> None:
        self.min_slice_share = 0.5 if careful else 0.0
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
        learn: bool = True,
    ) -> np.ndarray:
        """Make one move.

        Parameters
        ----------
        values, current
            The present values, and their log density.
        logp
            The log density, as a function of the values.
        rng
            The chain's generator.
        tune
            Whether to learn from this move.
        learn
            Whether tuning also fits `shape`. If not, the caller keeps it up.

        Returns
        -------
        numpy.ndarray
            Either `values` itself, or the values on which `logp` was last called.
        """
        if tune and learn:
            self._learn(values, current, logp)
        if self.shape is None:
            moved = self._one_at_a_time(values, current, logp, rng)
            if tune:
                self.scales += (4 * abs(moved - values) - self.scales) / min(
                    len(self.history) + 1, 4
                )
            return moved
        centre, root, inverse = self.shape
        slicing = rng.random() < max(slice_share(self.acceptance), self.min_slice_share)
        degrees = self.SLICE_DEGREES if slicing else self.DEGREES
        power = (degrees + len(values)) / 2
        white = inverse @ (values - centre)
        scale_squared = degrees + white @ white
        auxiliary = rng.standard_normal(len(values)) * math.sqrt(
            scale_squared / 2 / rng.gamma(power)
        )
        level = current + power * math.log(scale_squared) - rng.exponential()

        def propose(angle: float) -> np.ndarray:
            trial = white * math.cos(angle) + auxiliary * math.sin(angle)
            moved = centre + root @ trial
            passed = logp(moved) + power * math.log(degrees + trial @ trial) > level
            return moved if passed else values

        if not slicing:
            moved = propose(math.acos(self.CORRELATION))
            if tune:
                self.acceptance += ((moved is not values) - self.acceptance) / 20
            return moved
        angle = rng.uniform(0, math.tau)
        low, high = angle - math.tau, angle
        # Rounding alone could keep a fully shrunk move from passing.
        moved = propose(angle)
        while moved is values and high - low > 1e-10:
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = rng.uniform(low, high)
            moved = propose(angle)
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

    def second_difference(step: np.ndarray) -> float:
        return 2 * current - logp(values + step) - logp(values - step)

    precision = np.diag([second_difference(step) for step in root.T])
    for i, j in zip(*np.triu_indices(len(values), 1), strict=True):
        precision[j, i] = (
            second_difference(root[:, i] + root[:, j]) - precision[i, i] - precision[j, j]
        ) / 2
    if not np.isfinite(precision).all():
        return root @ root.T
    eigenvalues, directions = np.linalg.eigh(precision)
    turned = root @ directions
    return turned / eigenvalues.clip(0.5, 100) @ turned.T


def slice_share(acceptance: float) -> float:
    """How often to make a sure but costly move, when a cheap one is accepted at this rate."""
    return min(max(1.3 - 2.5 * acceptance, 0.1), 0.9)


class Pace:
    """Learns how often to repeat a move, so that its slowest parameter forgets where it was.

    Parameters
    ----------
    positions
        The indices of the parameters that the move updates.
    min_repeats
        The number of `repeats` to start from. It never falls.
    """

    MAX_REPEATS, CORRELATION = 8, 0.55  # from one draw to the next

    def __init__(self, positions: list[int], min_repeats: int = 1) -> None:
        self.positions, self.repeats = positions, min_repeats
        self.moves: list[tuple[np.ndarray, np.ndarray]] = []

    def record(self, before: np.ndarray, after: np.ndarray) -> None:
        """Note the values of all the parameters, before and after one move."""
        self.moves.append((before[self.positions], after[self.positions]))

    def update(self) -> None:
        """Raise `repeats` until the autocorrelation between draws is about `CORRELATION`."""
        if len(self.moves) < 20:
            return
        before, after = np.array(self.moves).transpose(1, 0, 2)
        varies = np.ptp(after, axis=0) > 0
        if varies.any():
            jumps = ((after - before) ** 2).mean(axis=0)[varies] / after.var(axis=0)[varies]
            correlation = min(max(1 - jumps.min() / 2, 0.01), 0.99)
            needed = math.log(self.CORRELATION) / math.log(correlation)
            self.repeats = min(max(math.ceil(needed), self.repeats), self.MAX_REPEATS)
