"""The harvest Leslie matrix, for a population that is counted just after each hunt."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import optimize, stats

from envbayes.data.core.errors import InputError


@dataclass(frozen=True, eq=False)
class HarvestLeslie:
    """A year of breeding and natural deaths, and then a hunt.

    Parameters
    ----------
    survival
        The probability of escaping natural death, from each class but the last to the next.
    harvest
        The probability of being killed in the hunt, in each class.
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
            raise InputError("survival: is a probability. Give numbers from 0 to 1.")
        if not ((self.harvest >= 0) & (self.harvest < 1)).all():
            raise InputError("harvest: is a probability. Give numbers from 0 to below 1.")
        if not (
            np.isfinite(self.fertility) & (self.fertility >= 0)
        ).all() or not self._reproduction(1):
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
        """Build a matrix with Beta survivorship, and the adult fertility that gives a growth rate.

        Parameters
        ----------
        alpha, beta
            The shapes of the Beta distribution of natural lifespans.
        max_age
            The longest life, which is the number of classes.
        juvenile_harvest, adult_harvest
            The probabilities of being killed in a year's hunt.
        juvenile_classes
            How many of the youngest classes are juveniles, which do not breed.
        growth_rate
            The population's factor of growth in a year.

        Returns
        -------
        HarvestLeslie
            With a class for each year of life.

        Examples
        --------
        >>> eb.HarvestLeslie.from_beta(1, 3, 8, 0.05, 0.2).stable_ages()
        """
        if not (alpha > 0 and beta > 0 and 0 < juvenile_classes < max_age):
            raise InputError("give shapes above 0, and a `max_age` above `juvenile_classes`.")
        alive = stats.beta.logsf(np.arange(max_age) / max_age, alpha, beta)
        adult = np.arange(max_age) >= juvenile_classes
        harvest = np.where(adult, adult_harvest, juvenile_harvest)
        survival = np.exp(np.diff(alive.clip(min=-1e4)))
        return cls(survival, harvest, adult.astype(float)).with_growth(growth_rate)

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
        bounds = sorted([1, self._reproduction(1)])
        return optimize.brentq(
            lambda rate: self._reproduction(rate) - 1, bounds[0] / 2, 2 * bounds[1], xtol=1e-14
        )

    def stable_ages(self, before_hunt: bool = False) -> np.ndarray:
        """The age distribution that the population settles to.

        Parameters
        ----------
        before_hunt
            Count the population just before the hunt, and not just after it.

        Returns
        -------
        numpy.ndarray
            The share of each class.
        """
        sizes = self._sizes(self.growth_rate)
        if before_hunt:
            sizes /= 1 - self.harvest
        return sizes / sizes.sum()

    def with_growth(self, growth_rate: float = 1.0) -> Self:
        """Scale the fertility to give a growth rate.

        Parameters
        ----------
        growth_rate
            The factor of growth in a year. By default, a stationary population.

        Returns
        -------
        HarvestLeslie
            With the same survival and harvest.
        """
        if not 0 < growth_rate < np.inf:
            raise InputError("growth_rate: is a factor for each year. Give a number above 0.")
        return replace(self, fertility=self.fertility / self._reproduction(growth_rate))

    def _sizes(self, growth_rate: float) -> np.ndarray:
        """Each class over the first, in a stable population that grows at this rate."""
        return np.cumprod([1, *(self.survival * (1 - self.harvest[1:]) / growth_rate)])

    def _reproduction(self, growth_rate: float) -> float:
        """The first class's next size over what this growth rate asks for."""
        young = (1 - self.harvest[0]) * self.fertility @ self._sizes(growth_rate)
        return float(young / growth_rate)
