"""An `Ellipse` for skewed posteriors, which learns mostly from the density's values."""

import math
from typing import NamedTuple

import numpy as np

from envbayes.inference.steps.elliptical import Ellipse
from envbayes.inference.steps.modes import Logp

POWERS = np.array([0, 0.1, -0.1, 0.2, -0.2, 0.35, -0.35, 0.5, -0.5, 0.7, -0.7, 1, -1])
MAX_BEND = 0.5  # a power times an sd: with more, much of a normal is outside the warp's range
FAIR_ERROR = 0.5  # of the log density: a regression with this error is worth half as much
POWER_SD = 0.5  # of a prior that keeps a few draws from choosing a strong power
MAX_SHIFT = 3.0  # in sds: how far one fit may move the centre
CURVATURE_RANGE = 0.4, 30.0  # how far one fit may change the precision
MAX_FALL = 20.0  # a trial that falls further says nothing of the bulk
TRIALS_A_TERM = 1.4  # of the regression, in each round of exploring
RIDGE = 1e-6
MAX_SUM_OF_SQUARES = 1e8  # beside a larger one, the ridge is lost to rounding


def ridge_regression(design: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The coefficients of least squares with a slight ridge."""
    identity, gram = np.eye(design.shape[1]), design.T @ design
    if gram.diagonal().max() < MAX_SUM_OF_SQUARES:
        return np.linalg.solve(gram + RIDGE * identity, design.T @ target)
    # A strong power sends a far trial so far that the normal equations are singular.
    stacked = np.vstack([design, math.sqrt(RIDGE) * identity])
    return np.linalg.lstsq(stacked, np.pad(target, (0, len(identity))))[0]


class Warp(NamedTuple):
    """A Box-Cox transform of each exp(value - origin)."""

    origin: np.ndarray
    powers: np.ndarray  # never exactly zero

    @classmethod
    def fitted(cls, draws: np.ndarray) -> "Warp":
        """The warp under which each column of some draws is most like a normal."""
        origin, sds = draws.mean(axis=0), draws.std(axis=0)
        powers = POWERS[:, None] + 1e-9
        warped = np.expm1(powers[:, None] * (draws - origin)) / powers[:, None]
        # About the mean the Jacobians cancel, so the likelihood is that of the variance alone.
        misfit = len(draws) / 2 * np.log(warped.var(axis=1) + 1e-300) + (powers / POWER_SD) ** 2 / 2
        misfit[np.abs(powers) * sds > MAX_BEND] = np.inf
        return cls(origin, powers[misfit.argmin(axis=0), 0])

    def forward(self, values: np.ndarray) -> np.ndarray:
        """The warped values."""
        return np.expm1(self.powers * (values - self.origin)) / self.powers

    def inverse(self, warped: np.ndarray) -> np.ndarray | None:
        """The values, or None outside the warp's range."""
        inner = self.powers * warped
        return self.origin + np.log1p(inner) / self.powers if inner.min() > -1 else None

    def log_jacobian(self, values: np.ndarray) -> np.ndarray:
        """What the log density gains in the warped coordinates."""
        return (self.origin - values) @ self.powers


class WideEllipse(Ellipse):
    """Allows for a plateau along one parameter, which no power removes.

    In many dimensions a Student t seldom reaches far along just one of them, and a chain that
    gets there stays. So some proposals come from the t stretched along a random parameter.
    """

    DEGREES = 10
    STRETCH, STRETCH_SHARE = 3.0, 0.25

    def stretched_move(
        self, values: np.ndarray, current: float, logp: Logp, rng: np.random.Generator
    ) -> np.ndarray:
        """Test one independent proposal. The arguments and the result are those of `move`."""
        assert self.shape, "a warped ellipse always has one"
        centre, root, inverse = self.shape
        axes = root / np.linalg.norm(root, axis=1, keepdims=True)
        degrees, size = self.DEGREES, len(values)

        def log_proposal(white: np.ndarray) -> float:
            squares = white @ white - (1 - self.STRETCH**-2) * (axes @ white) ** 2
            by_axis = (1 + squares / degrees) ** (-(degrees + size) / 2)
            return math.log(by_axis.sum() + 1e-300)

        trial = rng.standard_normal(size) / math.sqrt(rng.chisquare(degrees) / degrees)
        axis = axes[rng.integers(size)]
        trial += (self.STRETCH - 1) * (axis @ trial) * axis
        moved, white = centre + root @ trial, inverse @ (values - centre)
        change = logp(moved) - current + log_proposal(white) - log_proposal(trial)
        return moved if change > -rng.exponential() else values


class WarpedEllipse:
    """Moves a few parameters jointly, by an `Ellipse` in coordinates that make them nearly normal.

    A posterior that piles up against a bound has an exponential tail on the unconstrained scale,
    which a power removes. While tuning, every trial adds a difference of log densities. A quadratic
    is fitted to those, with the powers that fit best, and needs far fewer of them than a covariance
    would need draws.

    Parameters
    ----------
    mode, scales
        A point of high density, and each parameter's sd there given the others.
    """

    REFIT_EVERY = 40  # moves, or a quarter of those so far
    TRIAL_DRAWS = 500  # the draws that a regression without error is worth

    def __init__(self, mode: np.ndarray, scales: np.ndarray) -> None:
        self.ellipse = WideEllipse(len(mode))
        self.ellipse.shape = np.zeros(len(mode)), np.diag(scales), np.diag(1 / scales)
        self.ellipse.acceptance = 0.5
        self.warp = Warp(mode, np.full(len(mode), 1e-9))
        self.draws: list[np.ndarray] = []
        self.next_fit = self.REFIT_EVERY
        self.trials: list[tuple[np.ndarray, np.ndarray, float]] = []  # from, to, and the rise

    def explore(self, logp: Logp, rng: np.random.Generator) -> None:
        """Fit the shape to trials around the mode, before any move.

        Parameters
        ----------
        logp
            The log density.
        rng
            The source of the trials.
        """
        mode = self.warp.origin
        top = logp(mode)
        for _ in range(2):  # the second round has the first one's warp and correlations
            for _ in range(int(TRIALS_A_TERM * len(mode) * (len(mode) + 3) / 2) + 10):
                trial = self.draw(rng)
                if (density := logp(trial)) > top - MAX_FALL:
                    self.trials.append((mode, trial, density - top))
            self._fit(mode, flattest=0.2)

    def draw(self, rng: np.random.Generator, spread: float = 1.0) -> np.ndarray:
        """Draw from the fitted normal.

        Parameters
        ----------
        rng
            The source of the draw.
        spread
            Multiplies its sds.

        Returns
        -------
        numpy.ndarray
            The parameters. A draw outside the warp's range is made again, and narrower.
        """
        assert self.ellipse.shape, "the constructor sets it"
        centre, root, _ = self.ellipse.shape
        values = self.warp.inverse(centre + spread * root @ rng.standard_normal(len(centre)))
        if values is not None:
            return values
        return self.draw(rng, 0.9 * spread) if spread > 0.1 else self.warp.origin

    def move(
        self,
        values: np.ndarray,
        current: float,
        logp: Logp,
        rng: np.random.Generator,
        tune: bool,
    ) -> np.ndarray:
        """Make one move.

        Parameters
        ----------
        values, current
            The parameters, and their log density.
        logp
            The log density. Its last call is at the point that is returned, if that is a new one.
        rng
            The chain's generator.
        tune
            Whether to learn from this move.

        Returns
        -------
        numpy.ndarray
            The next point, which is `values` itself if nothing moved.
        """
        if tune:
            self.draws.append(values)
            if len(self.draws) >= self.next_fit:
                self.next_fit += max(self.REFIT_EVERY, len(self.draws) // 4)
                self._fit(values)
        warp, last = self.warp, values

        def warped_logp(warped: np.ndarray) -> float:
            nonlocal last
            trial = warp.inverse(warped)
            if trial is None:
                return -math.inf
            last, density = trial, logp(trial)
            if tune and density > current - MAX_FALL:
                self.trials.append((values, trial, density - current))
            return density + float(warp.log_jacobian(trial))

        start = warp.forward(values)
        level = current + float(warp.log_jacobian(values))
        if rng.random() < self.ellipse.STRETCH_SHARE:
            moved = self.ellipse.stretched_move(start, level, warped_logp, rng)
        else:
            moved = self.ellipse.move(start, level, warped_logp, rng, tune, learn=False)
        return values if moved is start else last

    def _fit(self, values: np.ndarray, flattest: float = CURVATURE_RANGE[0]) -> None:
        """Refit the warp and the shape, to the later trials and draws."""
        n_terms = len(values) * (len(values) + 3) // 2
        trials = self.trials[-max(2 * len(self.trials) // 3, 3 * n_terms) :]
        if self.ellipse.shape is None or len(trials) <= n_terms:
            return
        starts, ends, rises = (np.array(part) for part in zip(*trials, strict=True))
        centre, root, _ = self.ellipse.shape
        origin = self.warp.inverse(centre)
        if origin is None:
            origin = values
        root = root * np.exp(self.warp.powers * (self.warp.origin - origin))[:, None]
        inverse, sds = np.linalg.inv(root), np.linalg.norm(root, axis=1)
        weights = 1 / (1 + (rises / (2 + len(values) / 2)) ** 2)
        rows, columns = np.triu_indices(len(values))

        def regress(powers: np.ndarray) -> tuple[float, np.ndarray]:
            warp = Warp(origin, powers)

            def features(points: np.ndarray) -> np.ndarray:
                white = warp.forward(points) @ inverse.T
                return np.hstack([white, white[:, rows] * white[:, columns]])

            design = weights[:, None] * (features(ends) - features(starts))
            target = weights * (rises + warp.log_jacobian(ends) - warp.log_jacobian(starts))
            fitted = ridge_regression(design, target)
            return float(((design @ fitted - target) ** 2).sum()), fitted

        powers = self.warp.powers.copy()
        for n, sd in enumerate(sds):
            allowed = POWERS[np.abs(POWERS) * sd <= MAX_BEND] + 1e-9
            errors = [regress(np.where(np.arange(len(sds)) == n, p, powers))[0] for p in allowed]
            powers[n] = allowed[np.argmin(errors)]
        error, fitted = regress(powers)
        worth = self.TRIAL_DRAWS / (1 + error / (weights**2).sum() / FAIR_ERROR**2)
        precision = np.zeros((len(values), len(values)))
        precision[rows, columns] = -fitted[len(values) :]
        curvatures, directions = np.linalg.eigh(precision + precision.T)
        cov = directions / curvatures.clip(flattest, CURVATURE_RANGE[1]) @ directions.T
        shift = cov @ fitted[: len(values)]
        shift *= min(MAX_SHIFT / math.sqrt(shift @ np.linalg.solve(cov, shift) + 1e-300), 1)
        centre, cov = root @ shift, root @ cov @ root.T

        # The regression is of the posterior given all else. The draws show what that adds.
        self.warp = Warp(origin, powers)
        if self.draws:
            recent = self.warp.forward(np.array(self.draws[len(self.draws) // 8 :]))
            share = len(recent) / (len(recent) + worth)
            cov = (1 - share) * cov + share * np.cov(recent, rowvar=False)
            centre = (1 - share) * centre + share * recent.mean(axis=0)
        root = np.linalg.cholesky(cov)
        self.ellipse.shape = centre, root, np.linalg.inv(root)
