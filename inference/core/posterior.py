"""Posterior draws: what the fits of our models and of a user's own share."""

from functools import cached_property

import pandas as pd
import xarray as xr

from envbayes.inference.core.checked import Checked
from envbayes.inference.diagnostics.checks import Check, convergence_checks
from envbayes.inference.diagnostics.summary import summarize


class Posterior(Checked):
    """Posterior draws, which are in ``idata["posterior"]``."""

    @property
    def sampling_seconds(self) -> float:
        return float(self.idata["posterior"].attrs["sampling_time"])

    def build_summary(self, prob: float) -> pd.DataFrame:
        return summarize(self.idata["posterior"].to_dataset(), prob)

    def __repr__(self) -> str:
        size = f"{self.sampler.chains} chains of {self.sampler.draws:,} draws"
        return f"<{type(self).__name__}: {size} in {self.sampling_seconds:.1f} s>"

    @cached_property
    def _convergence(self) -> list[Check]:
        node = self.idata.children.get("sample_stats")
        stats = node.to_dataset() if node else xr.Dataset()
        return [*convergence_checks(self._summary, stats), *self.sampler_checks()]
