"""The harvest Leslie matrix, for a population that is counted just after each hunt."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import optimize, stats

from envbayes.data.core.errors import InputError


@dataclass(frozen=True, eq=False)
class HarvestLeslie:
    """A year of breeding and natural deaths, and then a hunt.

    Parameters
    ----------
    survival
        The chance of escaping natural death, from each class but the last to the next.
    harvest
        The chance of being killed in the hunt, in each class.
    fertility
        The young, alive at the next hunt, of each animal in each class.
    """

    survival: np.ndarray
    harvest: np.ndarray
    fertility: np.ndarray

    def __post_init__(self) -> None:
        for name in ("survival", "harvest", "fertility"):
            object.__setattr__(self, name, np.array(getattr(self, name), float, ndmin=1))
        n = len(self.survival) + 1
        if (self.survival.ndim, self.harvest.shape, self.fertility.shape) != (1, (n,), (n,)):
            raise InputError(f"{n - 1} survivals need {n} values of harvest and of fertility.")
        if not ((self.survival >= 0) & (self.survival <= 1)).all():
            raise InputError("survival: is a chance. Give numbers from 0 to 1.")
        if not ((self.harvest >= 0) & (self.harvest < 1)).all():
            raise InputError("harvest: is a chance. Give numbers from 0 to below 1.")
        if not (np.isfinite(self.fertility) & (self.fertility >= 0)).all() or not self._young(1):
            raise InputError(
                "fertility: give numbers from 0 up, above 0 at an age that is reached."
            )

    @classmethod
    def from_beta(
        cls,
        alpha: float,
        beta: float,
        max_age: int,
        juvenile_harvest: float,
        adult_harvest: float,
        *,
        juvenile_classes: int = 1,
        growth_rate: float = 1.0,
    ) -> Self:
        """With Beta survivorship, and the one fertility of adults that gives the growth rate."""
        if not (alpha > 0 and beta > 0 and 0 < juvenile_classes < max_age):
            raise InputError("give shapes above 0, and a `max_age` above `juvenile_classes`.")
        alive = stats.beta.logsf(np.arange(max_age) / max_age, alpha, beta)
        adult = np.arange(max_age) >= juvenile_classes
        harvest = np.where(adult, adult_harvest, juvenile_harvest)
        survival = np.exp(np.diff(alive.clip(min=-1e4)))
        return cls(survival, harvest, adult * 1.0).with_growth(growth_rate)

    @property
    def matrix(self) -> np.ndarray:
        """Takes the numbers after one hunt to those expected after the next."""
        leslie = np.diag(self.survival, -1)
        leslie[0] = self.fertility
        return (1 - self.harvest)[:, None] * leslie

    @property
    def growth_rate(self) -> float:
        """The matrix's leading eigenvalue, as the root of the Euler-Lotka equation."""
        # An eigensolver could not pick it out where only one age breeds, and others tie with it.
        bounds = sorted([1, self._young(1)])
        return optimize.brentq(
            lambda rate: self._young(rate) - 1, bounds[0] / 2, 2 * bounds[1], xtol=1e-14
        )

    def stable_ages(self, before_hunt: bool = False) -> np.ndarray:
        """The share of each class that the population settles to."""
        sizes = self._sizes(self.growth_rate) / (1 - before_hunt * self.harvest)
        return sizes / sizes.sum()

    def with_growth(self, growth_rate: float = 1.0) -> Self:
        """With fertility scaled to give this growth rate. By default, a stationary population."""
        if not 0 < growth_rate < np.inf:
            raise InputError("growth_rate: is a factor for each year. Give a number above 0.")
        return replace(self, fertility=self.fertility / self._young(growth_rate))

    def _sizes(self, growth_rate: float) -> np.ndarray:
        """Each class over the first, in a stable population that grows at this rate."""
        return np.cumprod([1, *(self.survival * (1 - self.harvest[1:]) / growth_rate)])

    def _young(self, growth_rate: float) -> Any:
        """The first class's next size over what this growth rate asks for."""
        return (1 - self.harvest[0]) * self.fertility @ self._sizes(growth_rate) / growth_rate
