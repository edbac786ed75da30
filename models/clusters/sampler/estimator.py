"""The way that a cluster scan is fitted: the scan, and then NUTS on what it selected."""

from dataclasses import dataclass
from typing import Protocol

import xarray as xr

from envbayes.inference.core.estimators import NUTS, Sampleable
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.clusters.sampler.scanner import Scanner
from envbayes.models.clusters.sampler.tables import scan_groups


class Scannable(Sampleable, Protocol):
    """A model whose graph is that of the clusters which its scanner selects."""

    @property
    def scanner(self) -> Scanner:
        """The stages of its scan."""


@dataclass(frozen=True, kw_only=True)
class ScanThenNUTS(NUTS[Scannable]):
    """Selects and tests the clusters, and then samples their joint posterior."""

    def run(self, model: Scannable, sampler: Sampler, progressbar: bool) -> xr.DataTree:
        groups = scan_groups(model.scanner, sampler, progressbar)
        idata = super().run(model, sampler, progressbar)
        for name, group in groups.items():
            idata[name] = group
        return idata
