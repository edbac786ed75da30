"""The output of a run with its checks: what every result and every posterior has."""

from abc import ABC, abstractmethod
from functools import cached_property

import pandas as pd
import xarray as xr

from envbayes.data.core.aliases import Aliased
from envbayes.inference.diagnostics.checks import Check, Checks
from envbayes.inference.diagnostics.summary import DEFAULT_PROB, check_prob
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.reporting import notebook


class Checked(Aliased, ABC):
    """What a run gave, with its summary and its checks.

    Attributes
    ----------
    idata
        The run's groups, in ArviZ's format.
    sampler
        The run's settings, with its seed.
    """

    def __init__(self, idata: xr.DataTree, sampler: Sampler) -> None:
        self.idata = idata
        self.sampler = sampler

    @property
    @abstractmethod
    def sampling_seconds(self) -> float:
        """The wall time of the estimator, tuning included."""

    @property
    def converged(self) -> bool:
        """Whether the checks of the sampler or optimiser passed. Those of the model may not."""
        return all(check.passed for check in self._convergence)

    def summary(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Summarise every parameter.

        Parameters
        ----------
        prob
            The probability of the equal-tailed intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each scalar. A posterior's has `mean`, `sd`, `lower`, `upper`, `rhat`,
            `ess_bulk` and `ess_tail`. A point estimate's has `estimate`, and any interval.
        """
        if check_prob(prob) == DEFAULT_PROB:
            return self._summary.copy()
        return self.build_summary(prob)

    def check(self) -> Checks:
        """Check the run and the model.

        Returns
        -------
        Checks
            Checks by name, each failure with advice. It is true if all of them passed.
        """
        return Checks(*self._convergence, *self.model_checks())

    @property
    def title(self) -> str:
        """What was fitted."""
        return type(self).__name__

    def _repr_html_(self) -> str:
        return notebook.result_html(self.title, repr(self), self.check(), self._shown_tables())

    def _shown_tables(self) -> dict[str, pd.DataFrame]:
        return {"Parameters": self._summary}

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return self.build_summary(DEFAULT_PROB)

    @cached_property
    def _convergence(self) -> list[Check]:
        return self.sampler_checks()

    # What a subclass supplies.

    @abstractmethod
    def build_summary(self, prob: float) -> pd.DataFrame:
        """Work out the table of `summary`.

        Parameters
        ----------
        prob
            The probability of its intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each scalar.
        """

    def sampler_checks(self) -> list[Check]:
        """Checks of the sampler or optimiser, beside R-hat and such. They decide `converged`."""
        return []

    def model_checks(self) -> list[Check]:
        """Checks of the model against the data."""
        return []
