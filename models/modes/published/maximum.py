"""Maximum likelihood for one series, with the paper's choice of model and its tests."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats

from envbayes.models.modes.data.terms import INTERCEPT, Terms
from envbayes.models.modes.graph import kernels

LIMIT = 4.0  # of a partial's inverse tanh, so that it stays within 0.9993


class Regression(NamedTuple):
    log_likelihood: float
    coefficients: pd.Series
    spread: np.ndarray  # of the coefficients
    partials: np.ndarray
    order: tuple[int, int]
    sd: float
    converged: bool

    @property
    def aic(self) -> float:
        return 2 * (len(self.coefficients) + len(self.partials) + 1 - self.log_likelihood)


def fit(
    y: np.ndarray, design: pd.DataFrame, order: tuple[int, int], near: Regression | None = None
) -> Regression:
    """The coefficients and the sd are profiled out. It starts from zero, and from a smaller fit."""
    lengths, n, (p, q) = np.linalg.norm(design, axis=0), len(y), order
    columns = np.ascontiguousarray(np.column_stack([design / lengths, y - y.mean()]))

    def profile(point: np.ndarray) -> tuple[float, np.ndarray]:
        white, size, _, _ = kernels.whiten(np.tanh(point), p, columns)
        upper = np.linalg.qr(white, "r")
        return (size + n + n * np.log(2 * np.pi * upper[-1, -1] ** 2 / n)) / 2, upper

    point, converged, starts = np.zeros(p + q), True, [np.zeros(p + q)]
    if near and len(near.partials):
        parts = zip(np.split(near.partials, near.order[:1]), order, strict=True)
        starts.append(
            np.arctanh(np.concatenate([np.append(one, [0] * size)[:size] for one, size in parts]))
        )
    if p + q:
        bounds = [(-LIMIT, LIMIT)] * (p + q)
        tries = [
            optimize.minimize(lambda x: profile(x)[0] / n, one, bounds=bounds, tol=1e-10)
            for one in starts
        ]
        best = min(tries, key=lambda one: one.fun)
        point, converged = best.x, bool(best.success or abs(best.jac).max() < 1e-3)
    loss, upper = profile(point)
    inverse, sd = np.linalg.inv(upper[:-1, :-1]) / lengths[:, None], abs(upper[-1, -1]) / np.sqrt(n)
    coefficients = pd.Series(inverse @ upper[:-1, -1], design.columns)
    coefficients[INTERCEPT] += y.mean()
    spread = sd**2 * inverse @ inverse.T
    return Regression(-loss, coefficients, spread, np.tanh(point), order, sd, converged)


def best_harmonics(y: np.ndarray, terms: Terms, order: tuple[int, int]) -> int:
    if terms.options.harmonics is not None or not terms.most_harmonics:
        return terms.most_harmonics
    fits = (fit(y, terms(terms.months, k), order) for k in range(terms.most_harmonics + 1))
    return int(np.argmin([one.aic for one in fits]))


def search(y: np.ndarray, terms: Terms) -> tuple[Regression, pd.DataFrame]:
    """The harmonics under AR(1) errors, and then the orders. It also gives what was tried."""
    options, fits = terms.options, dict[tuple[int, int], Regression]()
    harmonics = best_harmonics(y, terms, options.order or (1, 0))
    design, most = terms(terms.months, harmonics), options.order or options.max_order
    for p, q in product(range(most[0] + 1), range(most[1] + 1)):
        smaller = [fits[one] for one in ((p - 1, q), (p, q - 1)) if one in fits]
        fits[p, q] = fit(y, design, (p, q), max(smaller, key=lambda one: one[0], default=None))
    # A root on the unit circle is an artefact, which makes a trend seem far surer than it is.
    sound = [one for one in fits.values() if abs(one.partials).max(initial=0) < 0.99]
    best = fits[options.order] if options.order else min(sound, key=lambda one: one.aic)
    rows = [
        (harmonics, *order, one.log_likelihood, one.aic, one is best) for order, one in fits.items()
    ]
    return best, pd.DataFrame(
        rows, columns=["harmonics", "ar", "ma", "log_likelihood", "aic", "chosen"]
    )


def nested(y: np.ndarray, terms: Terms, full: Regression) -> pd.DataFrame:
    """Each driver is added in turn, the trend last, and tested against the model before."""
    design = terms(terms.months, 6)[full.coefficients.index]
    owners, rows = design.columns.map(terms.driver), []
    for driver in (every := owners.unique()):
        kept = owners.isin(every[: every.get_loc(driver) + 1])
        one = full if kept.all() else fit(y, design.loc[:, kept], full.order, full)
        rows.append((driver, kept.sum(), one.log_likelihood, one.aic))
    table = pd.DataFrame(rows, columns=["added", "n_terms", "log_likelihood", "aic"])
    table["likelihood_ratio"] = (2 * table.log_likelihood.diff()).clip(lower=0)
    return table.assign(p_value=stats.chi2.sf(table.likelihood_ratio, table.n_terms.diff()))
