"""Checks of what the model assumes: a stable population, and a smooth curve of survivorship."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from envbayes.data.core.errors import listing
from envbayes.inference.diagnostics.checks import Check
from envbayes.models.harvest.prediction.population import Population

LEVEL = 0.05  # the chance of any false warning, over all populations
MIN_YEARS = 5
REPLICATES = 1000
MEASURES = ("juveniles' share", "adults' mean class")


def trends(population: Population) -> pd.DataFrame:
    """Each measure's fitted value in the first and last year, and the p-value of its slope."""
    usual = population.known.mean(axis=0) > 0.5
    whole = population.known[:, usual].all(axis=1)
    counts, years = population.counts[whole][:, usual], population.years[whole]
    juvenile = population.classes.juvenile[usual]
    place = np.flatnonzero(usual) + 1.0
    rows = [
        _trend(years, counts, juvenile * 1.0),
        _trend(years, counts[:, ~juvenile], place[~juvenile]),
    ]
    return pd.DataFrame(rows, pd.Index(MEASURES, name="measure")).reset_index()


def _trend(years: np.ndarray, counts: np.ndarray, scores: np.ndarray) -> dict[str, float]:
    """A meta-regression of the years' mean scores, with Knapp and Hartung's test.

    A strong cohort lifts several years in a row, so the residuals' serial correlation widens it.
    """
    totals, pooled = counts.sum(axis=1), counts.sum(axis=0)
    years, counts, totals = (one[totals > 0] for one in (years, counts, totals))
    if len(years) < MIN_YEARS or len(set(scores[pooled > 0])) < 2:
        return dict.fromkeys(("first", "last", "p_value"), np.nan)
    means, n = counts @ scores / totals, len(years)
    sampling = np.cov(scores, aweights=pooled, ddof=0) / totals
    residuals = means - np.polyval(np.polyfit(years, means, 1), years)
    weights = 1 / (sampling + max(residuals @ residuals / (n - 2) - sampling.mean(), 0))
    time = years - np.average(years, weights=weights)
    slope = (weights * time) @ means / (weights @ time**2)
    fitted = np.average(means, weights=weights) + slope * time
    white = (means - fitted) * np.sqrt(weights)
    # A fitted line takes about 2 / n from the residuals' correlation.
    serial = np.clip(white[1:] @ white[:-1] / max(white @ white, 1e-300) + 2 / n, 0, 0.8)
    variance = max(white @ white / (n - 2), 1) / (weights @ time**2) * (1 + serial) / (1 - serial)
    p_value = 2 * stats.t.sf(abs(slope) / np.sqrt(variance), n - 2)
    return {"first": fitted[0], "last": fitted[-1], "p_value": p_value}


def drift_check(table: pd.DataFrame, labels: pd.Series) -> Check:
    found = [
        f"the {row['measure']} of the kill goes from {row['first']:.2f} to {row['last']:.2f}"
        + (f" in {labels[at]}" if labels[at] else "")
        for at, row in table[table.drifts].sort_values("p_value").iterrows()
    ]
    detail = "The ages of the kill show no trend over the years."
    if found:
        more = f"; and {len(found) - 3} more in drift.csv" * (len(found) > 3)
        detail = f"The age composition drifts: {'; '.join(found[:3])}{more}."
    elif table.p_value.isna().all():
        detail = f"Drift is not tested, as that takes {MIN_YEARS} years with all their counts."
    advice = (
        "The population or the hunt is changing, and the model takes both to be steady. Fit the "
        "earlier and the later years apart."
    )
    return Check("drift", not found, detail, advice)


def _replicates(population: Population) -> np.ndarray:
    at = np.linspace(0, len(population.rates) - 1, REPLICATES).astype(int)
    return population.replicates(at)[:, population.seen]


def predictive(population: Population) -> pd.DataFrame:
    counts = _replicates(population)
    shares = np.where(population.known, counts / counts.sum(axis=-1, keepdims=True), np.nan)
    return population.by_cell(shares)


def shape_check(populations: Sequence[Population]) -> Check:
    """Whether any class is steadily commoner or rarer in the kill than in replicates."""
    scores = {}
    for one in populations:
        # The root steadies the variance of rare classes.
        seen = np.sqrt(one.pooled_shares(np.nan_to_num(one.counts)))
        again = np.sqrt(one.pooled_shares(_replicates(one)))
        gaps = (seen - again.mean(axis=0)) / again.std(axis=0).clip(min=1e-300)
        rare = np.nansum(one.counts) * np.maximum(seen, again.mean(axis=0)) ** 2 < 5
        for label, gap in zip(one.classes.labels, np.where(rare, 0, gaps), strict=True):
            scores[f"'{label}'" + (f" of {one.label}" if one.label else "")] = gap
    limit = stats.norm.isf(LEVEL / 2 / len(scores))
    found = [
        f"too {'many' if gap > 0 else 'few'} in {name}"
        for name, gap in scores.items()
        if abs(gap) > limit
    ]
    detail = "The fitted curve matches every class's share of the kill."
    if found:
        detail = f"Against the fitted curve, the kill has {listing(found, 4)}."
    advice = (
        "Adults may not all be hunted alike, or be aged rightly. Check `juvenile_classes`, "
        "`plus_group` and `max_age`, or pool the older classes."
    )
    return Check("age_curve", not found, detail, advice)
