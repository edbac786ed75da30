"""The readings and their design, arranged for the likelihood."""

import numpy as np

from envbayes.models.calibration.data.bases import Basis
from envbayes.models.calibration.data.network import CalibrationData
from envbayes.models.calibration.graph.kernels import Patterns
from envbayes.models.calibration.options import ALPHA, COVARIANCE, FIELD, GAMMA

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
        y = data.y[:, kept]
        self.sites = sites = data.sites.part(kept)
        self.types = sites.type_of(sites.table)
        self.times = data.times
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

        n_fields, n_sites = len(basis.names), y.shape[1]
        self.flops = float(
            5 * (n_present**3.0).sum() + (n_fields * n_sites) ** 3.0 + 8 * n_fields * n_sites**3.0
        )
        sites_coincide = (sites.distances == 0).sum() > n_sites
        self.jitter = JITTER if sites.smoothness > 0.5 or sites_coincide else 0.0
        self.sizes = {
            GAMMA: len(data.outputs),
            ALPHA: len(self.design) - len(data.outputs),
            **dict.fromkeys(FIELD, n_fields),
            "residual_range": 1,
            "residual_sill": 1,
            "residual_nugget": len(sites.types),
        }
        ends = np.cumsum([self.sizes[name] for name in COVARIANCE])
        self.indices = dict(zip(COVARIANCE, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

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
    """(coefficient, time, site): the outputs, and each basis function times its site design."""
    terms = [design.T[:, None] * basis[:, [field]] for field, design in enumerate(designs)]
    return np.concatenate([outputs, *terms])


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.append(0, sizes.cumsum())
