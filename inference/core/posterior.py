"""Draws with their summary and checks: what fits of our models and of a user's own share."""

from functools import cached_property

import pandas as pd
import xarray as xr

from envbayes.data.core.aliases import Aliased
from envbayes.inference.diagnostics.checks import Check, Checks, convergence_checks
from envbayes.inference.diagnostics.summary import summarize
from envbayes.inference.mcmc.settings import Sampler


class Posterior(Aliased):
    """Posterior draws, which are in `idata`."""

    def __init__(self, idata: xr.DataTree, sampler: Sampler) -> None:
        self.idata, self.sampler = idata, sampler

    @property
    def sampling_seconds(self) -> float:
        """Wall time of the chains, tuning included."""
        return float(self.idata["posterior"].attrs["sampling_time"])

    @property
    def converged(self) -> bool:
        return all(check.passed for check in self._convergence)

    def summary(self) -> pd.DataFrame:
        """Mean, sd, 95% interval, R-hat and effective sample sizes of every parameter."""
        return self._summary.copy()

    def check(self) -> Checks:
        """Named pass/fail checks, each failure with advice."""
        return Checks(*self._convergence, *self.model_checks())

    def __repr__(self) -> str:
        size = f"{self.sampler.chains} chains of {self.sampler.draws:,} draws"
        return f"<{type(self).__name__}: {size} in {self.sampling_seconds:.1f} s>"

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return summarize(self.idata["posterior"].to_dataset())

    @cached_property
    def _convergence(self) -> list[Check]:
        stats = self.idata.children.get("sample_stats")
        usual = convergence_checks(self._summary, stats.to_dataset() if stats else xr.Dataset())
        return [*usual, *self.sampler_checks()]

    def sampler_checks(self) -> list[Check]:
        """Further checks of the sampler, which count towards `converged`."""
        return []

    def model_checks(self) -> list[Check]:
        return []
