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
MAX_RARE_COUNT = 20  # animals a year, below which a class's scatter is mostly that of sampling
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


def clustering_check(populations: Sequence[Population], replicates: Sequence[np.ndarray]) -> Check:
    """Fails if rare classes scatter more, against the common ones, than in the replicates.

    Clustered sampling multiplies every class's variance alike. Year effects add most to the common
    classes', so they fit it only by making the rare classes too rare.
    """
    level = LEVEL / len(populations)
    findings = []
    for population, counts in zip(populations, replicates, strict=True):
        observed = np.nan_to_num(population.counts)
        yearly = observed.sum(axis=0) / population.known.sum(axis=0).clip(min=1)
        judged = observed.sum(axis=0) >= MIN_EXPECTED
        common = judged & (yearly >= min(np.median(yearly), MAX_RARE_COUNT))
        rare = judged & ~common
        if len(observed) < MIN_YEARS or not rare.any():
            continue
        dispersion = _dispersion(population, np.concatenate([observed[None], counts]))
        of_rare, of_common = (dispersion[:, classes].mean(axis=1) for classes in (rare, common))
        contrast = np.log((1 + of_rare) / (1 + of_common))
        contrast_p = stats.norm.sf(contrast[0], contrast[1:].mean(), contrast[1:].std())
        # A curve that fits badly also raises the contrast, with no excess in the rare classes.
        n_free = (population.known[:, rare].sum(axis=0) - 1).sum()
        excess_p = stats.chi2.sf(n_free * of_rare[0], n_free)
        if contrast_p < level and excess_p < level:
            whose = f" in {population.label}" if population.label else ""
            findings.append(f"{of_rare[0]:.1f} times{whose}")
    detail = "The rare classes show no sign of clustered sampling."
    if findings:
        detail = (
            f"The rare classes' counts vary more than a random sample's: {listing(findings, 4)}."
        )
    advice = (
        "If the animals were sampled in clusters, the old classes' shares are too low. Multiply "
        "`design_effect` by that factor."
    )
    return Check("clustering", not findings, detail, advice)


def _dispersion(population: Population, counts: np.ndarray) -> np.ndarray:
    """(table, age): each class's variance over the years, over that of multinomial sampling."""
    shares = np.nan_to_num(population.pooled_shares(counts))[:, None] * population.known
    shares /= shares.sum(axis=-1, keepdims=True)
    expected = counts.sum(axis=-1, keepdims=True) * shares
    pearson = (counts - expected) ** 2 / (expected * (1 - shares)).clip(min=1e-300)
    return pearson.sum(axis=1) / (population.known.sum(axis=0) - 1).clip(min=1)
