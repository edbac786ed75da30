"""Checks of what the model assumes: a stable population, and a smooth curve of survivorship."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from envbayes.data.core.errors import listing
from envbayes.inference.diagnostics.checks import Check
from envbayes.models.harvest.prediction.population import Population

LEVEL = 0.05  # the probability of any false warning, over all populations
MIN_YEARS = 5
MIN_EXPECTED = 5  # animals in a class, below which its share is not judged
MAX_NAMED = 3
N_REPLICATES = 1000
MEASURES = ("juveniles' share", "adults' mean class")


def trends(population: Population) -> pd.DataFrame:
    """Each measure's fitted value in the first and last year, and the p-value of its slope."""
    common = population.known.mean(axis=0) > 0.5
    complete = population.known[:, common].all(axis=1)
    counts, years = population.counts[complete][:, common], population.years[complete]
    juvenile = population.classes.juvenile[common]
    class_number = np.flatnonzero(common) + 1.0
    rows = [
        _trend(years, counts, juvenile.astype(float)),
        _trend(years, counts[:, ~juvenile], class_number[~juvenile]),
    ]
    return pd.DataFrame(rows, pd.Index(MEASURES, name="measure")).reset_index()


def _trend(years: np.ndarray, counts: np.ndarray, scores: np.ndarray) -> dict[str, float]:
    """A meta-regression of the years' mean scores, with Knapp and Hartung's test.

    A strong cohort lifts several years in a row, so the residuals' serial correlation widens it.
    """
    totals, pooled = counts.sum(axis=1), counts.sum(axis=0)
    sampled = totals > 0
    years, counts, totals = years[sampled], counts[sampled], totals[sampled]
    n = len(years)
    if n < MIN_YEARS or len(set(scores[pooled > 0])) < 2:
        return dict.fromkeys(("first", "last", "p_value"), np.nan)
    means = counts @ scores / totals
    within_variance = np.cov(scores, aweights=pooled, ddof=0) / totals
    residuals = means - np.polyval(np.polyfit(years, means, 1), years)
    between_variance = max(residuals @ residuals / (n - 2) - within_variance.mean(), 0)
    weights = 1 / (within_variance + between_variance)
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
    """Fails if any row of the table of trends drifts. `labels` names each row's population."""
    drifts = []
    for index, row in table[table.drifts].sort_values("p_value").iterrows():
        text = f"the {row['measure']} of the kill goes from {row['first']:.2f} to {row['last']:.2f}"
        drifts.append(f"{text} in {labels[index]}" if labels[index] else text)
    detail = "The ages of the kill show no trend over the years."
    if drifts:
        named = "; ".join(drifts[:MAX_NAMED])
        if len(drifts) > MAX_NAMED:
            named += f"; and {len(drifts) - MAX_NAMED} more in drift.csv"
        detail = f"The age composition drifts: {named}."
    elif table.p_value.isna().all():
        detail = f"Drift is not tested, as that takes {MIN_YEARS} years with all their counts."
    advice = (
        "The population or the hunt is changing, and the model takes both to be steady. Fit the "
        "earlier and the later years apart."
    )
    return Check("drift", not drifts, detail, advice)


def replicate_counts(population: Population, rng: np.random.Generator) -> np.ndarray:
    """(replicate, sampled year, age), from draws that are spaced evenly through the chains."""
    draws = np.linspace(0, len(population.rates) - 1, N_REPLICATES).astype(int)
    return population.replicates(draws, rng)[:, population.sampled]


def predictive(population: Population, replicates: np.ndarray, prob: float) -> pd.DataFrame:
    """Each year's and class's share of the kill in the replicates, beside the observed one."""
    shares = replicates / replicates.sum(axis=-1, keepdims=True)
    return population.describe_cells(np.where(population.known, shares, np.nan), prob)


def shape_check(populations: Sequence[Population], replicates: Sequence[np.ndarray]) -> Check:
    """Fails if any class is steadily commoner or rarer in the kill than in the replicates."""
    z_scores = {}
    for population, counts in zip(populations, replicates, strict=True):
        # The root steadies the variance of rare classes.
        observed = np.sqrt(population.pooled_shares(np.nan_to_num(population.counts)))
        simulated = np.sqrt(population.pooled_shares(counts))
        mean = simulated.mean(axis=0)
        z = (observed - mean) / simulated.std(axis=0).clip(min=1e-300)
        rare = np.nansum(population.counts) * np.maximum(observed, mean) ** 2 < MIN_EXPECTED
        whose = f" of {population.label}" if population.label else ""
        for label, score in zip(population.classes.labels, np.where(rare, 0, z), strict=True):
            z_scores[f"'{label}'{whose}"] = score
    limit = stats.norm.isf(LEVEL / 2 / len(z_scores))
    misfits = [
        f"too {'many' if score > 0 else 'few'} in {name}"
        for name, score in z_scores.items()
        if abs(score) > limit
    ]
    detail = "The fitted curve matches every class's share of the kill."
    if misfits:
        detail = f"Against the fitted curve, the kill has {listing(misfits, 4)}."
    advice = (
        "Adults may not all be hunted alike, or be aged rightly. Check `juvenile_classes`, "
        "`plus_group` and `max_age`, or pool the older classes."
    )
    return Check("age_curve", not misfits, detail, advice)
