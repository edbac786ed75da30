"""Maximum likelihood for each mode's series, with the paper's choice of model and its tests."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize, stats

from envbayes.models.modes.data.regressions import Regressions
from envbayes.models.modes.data.terms import INTERCEPT, MAX_HARMONICS, Terms
from envbayes.models.modes.graph import kernels

MAX_ARCTANH = 4.0  # of a partial autocorrelation, which so stays within 0.9993
UNIT_ROOT_PARTIAL = 0.99  # one this large counts as a root on the unit circle
AR1 = (1, 0)


class Maximum(NamedTuple):
    """The maximum-likelihood fit of one regression with ARMA errors.

    Attributes
    ----------
    log_likelihood
        Its value at the maximum.
    coefficients, cov
        The estimates by term, and their covariance given the ARMA parameters.
    partials, order
        The AR and then the MA partial autocorrelations, and how many there are of each.
    noise_sd
        The sd of the shocks.
    converged
        Whether the optimiser reached a maximum.
    """

    log_likelihood: float
    coefficients: pd.Series
    cov: np.ndarray
    partials: np.ndarray
    order: tuple[int, int]
    noise_sd: float
    converged: bool

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * (len(self.coefficients) + len(self.partials) + 1 - self.log_likelihood)


def maximise(
    y: np.ndarray, design: pd.DataFrame, order: tuple[int, int], near: Maximum | None = None
) -> Maximum:
    """Fit one regression. The search starts from white noise, and also from any fit `near` it.

    Only the partials are searched. Given those, least squares on the whitened columns gives the
    coefficients and the sd.
    """
    n_times = len(y)
    p, q = order
    norms = np.linalg.norm(design, axis=0)
    columns = np.ascontiguousarray(np.column_stack([design / norms, y - y.mean()]))

    def profile(point: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the profile log likelihood, and the R of the whitened columns' QR."""
        white, log_det, _, _ = kernels.whiten(np.tanh(point), p, columns)
        upper = np.linalg.qr(white, "r")
        squares = upper[-1, -1] ** 2
        return (log_det + n_times + n_times * np.log(2 * np.pi * squares / n_times)) / 2, upper

    def mean_loss(point: np.ndarray) -> float:
        return profile(point)[0] / n_times

    point = np.zeros(p + q)
    converged = True
    if p + q:
        starts = [point]
        if near is not None and len(near.partials):
            starts.append(np.arctanh(_padded_partials(near, order)))
        bounds = [(-MAX_ARCTANH, MAX_ARCTANH)] * (p + q)
        runs = [optimize.minimize(mean_loss, start, bounds=bounds, tol=1e-10) for start in starts]
        best = min(runs, key=lambda run: run.fun)
        point = best.x
        converged = bool(best.success or abs(best.jac).max() < 1e-3)

    loss, upper = profile(point)
    inverse = np.linalg.inv(upper[:-1, :-1]) / norms[:, None]
    noise_sd = abs(upper[-1, -1]) / np.sqrt(n_times)
    coefficients = pd.Series(inverse @ upper[:-1, -1], design.columns)
    coefficients[INTERCEPT] += y.mean()
    cov = noise_sd**2 * inverse @ inverse.T
    return Maximum(-loss, coefficients, cov, np.tanh(point), order, noise_sd, converged)


def select_harmonics(y: np.ndarray, terms: Terms, order: tuple[int, int] = AR1) -> int:
    """The number of harmonics with the lowest AIC, unless the options settle it."""
    if terms.options.harmonics is not None or not terms.max_harmonics:
        return terms.max_harmonics
    designs = (terms.design(terms.months, count) for count in range(terms.max_harmonics + 1))
    return int(np.argmin([maximise(y, design, order).aic for design in designs]))


def select_model(y: np.ndarray, terms: Terms) -> tuple[Maximum, pd.DataFrame]:
    """Choose the harmonics and then the orders by AIC. It also tabulates the orders tried."""
    options = terms.options
    n_harmonics = select_harmonics(y, terms, options.order or AR1)
    design = terms.design(terms.months, n_harmonics)
    max_p, max_q = options.order or options.max_order
    fits: dict[tuple[int, int], Maximum] = {}
    for p, q in product(range(max_p + 1), range(max_q + 1)):
        smaller = [fits[order] for order in ((p - 1, q), (p, q - 1)) if order in fits]
        near = max(smaller, key=lambda fit: fit.log_likelihood, default=None)
        fits[p, q] = maximise(y, design, (p, q), near)

    if options.order:
        best = fits[options.order]
    else:
        # A root on the unit circle is an artefact, which makes a trend seem far surer than it is.
        interior = [fit for fit in fits.values() if (abs(fit.partials) < UNIT_ROOT_PARTIAL).all()]
        best = min(interior, key=lambda fit: fit.aic)
    rows = [
        (n_harmonics, *fit.order, fit.log_likelihood, fit.aic, fit is best) for fit in fits.values()
    ]
    columns = ["harmonics", "ar", "ma", "log_likelihood", "aic", "chosen"]
    return best, pd.DataFrame(rows, columns=columns)


def nested_tests(y: np.ndarray, terms: Terms, full: Maximum) -> pd.DataFrame:
    """Add each driver in turn, the trend last, and test it by the likelihood ratio."""
    design = terms.design(terms.months, MAX_HARMONICS)[full.coefficients.index]
    term_drivers = design.columns.map(terms.driver)
    drivers = term_drivers.unique()
    rows = []
    for count, driver in enumerate(drivers, 1):
        kept = term_drivers.isin(drivers[:count])
        fit = full if kept.all() else maximise(y, design.loc[:, kept], full.order, full)
        rows.append((driver, kept.sum(), fit.log_likelihood, fit.aic))
    table = pd.DataFrame(rows, columns=["added", "n_terms", "log_likelihood", "aic"])
    table["likelihood_ratio"] = (2 * table.log_likelihood.diff()).clip(lower=0)
    return table.assign(p_value=stats.chi2.sf(table.likelihood_ratio, table.n_terms.diff()))


def estimate_modes(regressions: Regressions) -> xr.DataTree:
    """Choose and fit each mode's model, as the groups `estimate`, `tried` and `nested`."""
    fits, tried, nested = [], [], []
    for y in regressions.series:
        fit, orders = select_model(y, regressions.terms)
        fits.append(fit)
        tried.append(orders)
        nested.append(nested_tests(y, regressions.terms, fit))
    modes = list(range(1, len(fits) + 1))
    groups = {
        "estimate": _estimate_group(fits, modes, regressions.design.columns),
        "tried": _table_group(tried, modes),
        "nested": _table_group(nested, modes),
    }
    return xr.DataTree.from_dict(groups)


def _padded_partials(fit: Maximum, order: tuple[int, int]) -> np.ndarray:
    """A fit's partials, with zeros for the further lags of an order that is no lower."""
    ar, ma = np.split(fit.partials, [fit.order[0]])
    p, q = order
    return np.concatenate([np.pad(ar, (0, p - len(ar))), np.pad(ma, (0, q - len(ma)))])


def _estimate_group(fits: Sequence[Maximum], modes: list[int], terms: pd.Index) -> xr.Dataset:
    """A term or a lag that a mode does not have is stored as zero."""
    coefficients = [fit.coefficients.reindex(terms, fill_value=0) for fit in fits]
    covs = np.zeros((len(fits), len(terms), len(terms)))
    # A spare column keeps the dimension from being empty.
    partials = np.zeros((len(fits), 1 + max(len(fit.partials) for fit in fits)))
    for index, fit in enumerate(fits):
        used = terms.get_indexer(fit.coefficients.index)
        covs[index][np.ix_(used, used)] = fit.cov
        partials[index, : len(fit.partials)] = fit.partials
    variables = {
        "coefficients": (("mode", "term"), coefficients),
        "spread": (("mode", "term", "other_term"), covs),  # the covariance's name in saved fits
        "partials": (("mode", "partial"), partials),
        "order": (("mode", "side"), [fit.order for fit in fits]),
        "sd": ("mode", [fit.noise_sd for fit in fits]),
        "log_likelihood": ("mode", [fit.log_likelihood for fit in fits]),
        "converged": ("mode", [fit.converged for fit in fits]),
    }
    return xr.Dataset(variables, {"mode": modes, "term": terms.to_numpy(str)})


def _table_group(tables: Sequence[pd.DataFrame], modes: list[int]) -> xr.Dataset:
    table = pd.concat(tables, keys=modes, names=["mode"]).reset_index("mode")
    return xr.Dataset({name: ("row", np.array(column.tolist())) for name, column in table.items()})
