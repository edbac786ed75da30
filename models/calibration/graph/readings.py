"""The readings and their design, arranged for the likelihood."""

from collections.abc import Sequence

import numpy as np

from envbayes.models.calibration.data.bases import Basis, in_days
from envbayes.models.calibration.data.limits import work
from envbayes.models.calibration.data.network import CalibrationData
from envbayes.models.calibration.graph.gap_kernels import Gaps
from envbayes.models.calibration.graph.kernels import Patterns
from envbayes.models.calibration.options import ALPHA, COVARIANCE, DELTA, FIELD, GAMMA, TIMESCALE

JITTER = 1e-6  # of a field's sill, where its correlations could be singular


class Readings:
    """The readings at some sites, with the terms and types of all the fitted sites.

    Parameters
    ----------
    data, basis
        The checked data, and the temporal basis.
    kept
        A mask of the sites to use. By default, all of them.

    Attributes
    ----------
    seen
        (time, site): where there is a reading.
    y, design
        (time, site) and (coefficient, time, site). Both are zero where there is none.
    basis
        (time, field): the basis functions.
    pattern
        (time,): the index in `patterns` of the sites that report then.
    products
        (pattern, field, field): the basis functions' products, summed over a pattern's times.
    persistent, gaps
        Whether the residuals persist in time, and the missing cells as that form needs them.
    flops
        About the cost of one evaluation of the likelihood.
    sizes
        Each parameter's number of elements.
    indices
        Where each parameter of `COVARIANCE` lies in a vector of them all, called `cov_params`.
    """

    def __init__(self, data: CalibrationData, basis: Basis, kept: np.ndarray | None = None) -> None:
        if kept is None:
            kept = np.ones(len(data.sites.ids), bool)
        self._source = data, basis, np.flatnonzero(kept)
        y = data.y[:, kept]
        self.sites = sites = data.sites.part(kept)
        self.types = sites.type_of(sites.table)
        self.times, self.days = data.times, in_days(data.times)
        self.persistent = data.persistent
        self.field_names = basis.names
        self.basis = basis(data.times)[0]
        self.seen = ~np.isnan(y)
        self.y = np.nan_to_num(y)
        designs = [sites.design(name, sites.table).to_numpy() for name in basis.names]
        self.design = np.where(
            self.seen, regressors(data.outputs[..., kept], self.basis, designs), 0
        )

        masks, self.pattern = np.unique(self.seen, axis=0, return_inverse=True)
        n_present = masks.sum(axis=1)
        self.patterns = Patterns(
            sites=np.nonzero(masks)[1].astype(np.uint32),
            site_starts=_starts(n_present),
            times=np.argsort(self.pattern, kind="stable"),
            time_starts=_starts(np.bincount(self.pattern)),
            block_starts=_starts(n_present**2),
        )
        products = (self.basis[:, :, None] * self.basis[:, None])[self.patterns.times]
        self.products = np.add.reduceat(products, self.patterns.time_starts[:-1])
        n_missing = (~self.seen).sum(axis=1)
        gap_times, gap_sites = np.array(np.nonzero(~self.seen))
        self.gaps = Gaps(
            times=gap_times,
            sites=gap_sites,
            starts=_starts(n_missing),
            within_starts=_starts(n_missing**2),
            across_starts=_starts(n_missing * np.append(n_missing[1:], 0)),
        )

        n_fields, n_sites = len(basis.names), y.shape[1]
        self.flops = work(self.seen, n_fields, self.persistent).flops + 8 * n_fields * n_sites**3.0
        sites_coincide = (sites.distances == 0).sum() > n_sites
        self.jitter = JITTER if sites.smoothness > 0.5 or sites_coincide else 0.0
        self.sizes = {
            GAMMA: len(data.output_names),
            DELTA: len(data.covariate_names),
            ALPHA: len(self.design) - len(data.outputs),
            **dict.fromkeys(FIELD, n_fields),
            "residual_range": 1,
            "residual_sill": 1,
            "residual_nugget": len(sites.types),
            TIMESCALE: int(self.persistent),
        }
        n_cov_params = sum(self.sizes[name] for name in COVARIANCE)
        self.indices = self.split(np.arange(n_cov_params), COVARIANCE)

    def part(self, kept: np.ndarray) -> "Readings":
        """Those at some of these sites, given as a mask."""
        data, basis, numbers = self._source
        return Readings(data, basis, np.isin(np.arange(len(data.sites.ids)), numbers[kept]))

    def split(self, joined: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Part an array whose first axis runs over some parameters' elements, end to end."""
        ends = np.cumsum([self.sizes[name] for name in names])
        return dict(zip(names, np.split(joined, ends[:-1]), strict=True))

    @property
    def flat_design(self) -> np.ndarray:
        """(coefficient, time * site): the design as a matrix."""
        return self.design.reshape(len(self.design), -1)

    def mean(self, coefficients: np.ndarray) -> np.ndarray:
        """(time, site): the design times the coefficients."""
        return (coefficients @ self.flat_design).reshape(self.y.shape)

    def residuals(self, coefficients: np.ndarray) -> np.ndarray:
        """(time, site): the readings less their mean, and zero where they are missing."""
        return self.y - self.mean(coefficients)


def regressors(outputs: np.ndarray, basis: np.ndarray, designs: list[np.ndarray]) -> np.ndarray:
    """(coefficient, time, site): the outputs and covariates, and each function's site terms."""
    terms = [design.T[:, None] * basis[:, [field]] for field, design in enumerate(designs)]
    return np.concatenate([outputs, *terms])


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.append(0, sizes.cumsum())
