"""Checks of a calibration, most of them on its errors at sites that were left out.

`rows` is what `scoring.held_out` gives. Its `z_score` is each error in predictive sds.
"""

import numpy as np
import pandas as pd
from scipy import stats

from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.summary import prob_label
from envbayes.models.calibration.data.network import CalibrationData
from envbayes.models.calibration.prediction import scoring
from envbayes.models.calibration.prediction.scoring import IDW, LINEAR, MODEL

MIN_COVERAGE, MAX_COVERAGE = 0.88, 0.99
MAX_IDW_RATIO = 1.05  # of the RMSEs. On an even network the two are close, and chance ranks them.
FALSE_ALARM = 0.01  # of a check that allows for the number of sites
MIN_STATION_SHARE = 0.1  # of the squared errors, below which a station cannot sway the fit
MAX_OUTLIER_SHARE = 0.3  # of the squared errors, in the worst 1%. Normal ones put 0.085 there.
MAX_ERROR_RATIO = 1.75
MIN_GROUP = 50  # readings, in each quarter, for their errors to be compared
MAX_SHIFT = 12  # steps by which model output may be mistimed
MIN_TIMES = 10  # that a shifted output must share with the readings
MIN_TIMING_GAIN = 0.1  # in the share of the variance that a shift explains
CHANCE_GAIN = 10  # over the number of times: what the best shift of an unrelated output may add


def held_out_checks(
    data: CalibrationData, rows: pd.DataFrame, means: pd.DataFrame | None
) -> list[Check]:
    """All that apply. `means` is what `scoring.held_out_means` gives, if any were asked for."""
    scores = scoring.scores(rows)
    checks = [_coverage(scores), _skill(scores), _stations(rows), _outliers(rows)]
    checks.append(_constant_variance(data, rows))
    if data.output_names:
        checks.append(_timing(data))
    if means is not None:
        checks.append(_mean_coverage(means))
    return checks


def _coverage(scores: pd.DataFrame) -> Check:
    coverage = scores.coverage_95[MODEL]
    return Check(
        "coverage",
        bool(MIN_COVERAGE <= coverage <= MAX_COVERAGE),
        f"At sites left out, {coverage:.1%} of readings lie in the {prob_label()} intervals; "
        f"that should be {MIN_COVERAGE:.0%} to {MAX_COVERAGE:.0%}.",
        "Try a `transform`, `nugget_by` or site covariates, and look for a faulty station.",
    )


def _skill(scores: pd.DataFrame) -> Check:
    rmse, linear, idw = scores.rmse[[MODEL, LINEAR, IDW]]
    return Check(
        "skill",
        bool(rmse <= min(linear, MAX_IDW_RATIO * idw)),
        f"Their RMSE is {rmse:.3g}, against {linear:.3g} for a linear regression and {idw:.3g} "
        "for inverse-distance weighting.",
        "A simpler method does better. Add site covariates, or use that method.",
    )


def _mean_coverage(means: pd.DataFrame) -> Check:
    coverage = scoring.mean_scores(means).coverage_95[MODEL]
    # With few means, chance alone can take the share below the usual limit.
    limit = min(MIN_COVERAGE, stats.binom.ppf(FALSE_ALARM, len(means), 0.95) / len(means))
    return Check(
        "mean_coverage",
        bool(coverage >= limit),
        f"At sites left out, {coverage:.1%} of {len(means):,} means over periods lie in the "
        f"{prob_label()} intervals; that should be at least {limit:.0%}.",
        "Errors last longer than the model allows. Raise `n_basis`, or look for a station's drift.",
    )


def _stations(rows: pd.DataFrame) -> Check:
    squares = (rows.z_score**2).groupby(rows.site)
    totals, counts = squares.sum(), squares.size()
    worst = totals.idxmax()
    share = totals[worst] / totals.sum()
    others = totals.drop(worst).sum() / counts.drop(worst).sum()
    ratio = np.sqrt(totals[worst] / counts[worst] / others)
    # If each site's error were one lasting offset, the ratio would be Student's t.
    limit = stats.t.isf(FALSE_ALARM / 2 / len(totals), len(totals) - 1)
    return Check(
        "stations",
        bool(ratio <= limit or share < MIN_STATION_SHARE),
        f"The site with the most error is {worst}: {share:.0%} of the squared errors, at "
        f"{ratio:.1f} times the others' size.",
        "It may be faulty or misplaced. Leave it out, or describe it by site covariates.",
    )


def _outliers(rows: pd.DataFrame) -> Check:
    squares = rows.z_score**2
    largest = squares.nlargest(len(rows) // 100)
    share, worst = largest.sum() / squares.sum(), rows.loc[squares.idxmax()]
    return Check(
        "outliers",
        bool(share <= MAX_OUTLIER_SHARE),
        f"The worst 1% of readings hold {share:.0%} of the squared errors; that should be at most "
        f"{MAX_OUTLIER_SHARE:.0%}. The worst is {worst.observed:.4g}, at {worst.site} on "
        f"{worst.time}.",
        "Blank any faulty ones, which have a large `z_score` when left out, or try a `transform`.",
    )


def _constant_variance(data: CalibrationData, rows: pd.DataFrame) -> Check:
    """Compare the errors' sizes between the outer quarters of the predictions, and of each axis."""
    # A site's lasting offset is one draw, however many readings repeat it.
    errors = abs(rows.z_score - rows.z_score.groupby(rows.site).transform("mean"))
    places = data.sites.table[list(data.sites.axes)].to_dataframe().loc[rows.site]
    orders = {"prediction": rows["mean"].to_numpy()} | {x: places[x].to_numpy() for x in places}
    ratios = {}
    for name, values in orders.items():
        low, high = np.quantile(values, [0.25, 0.75])
        ratios[name] = errors[values >= high].mean() / errors[values <= low].mean()
    name = max(ratios, key=lambda key: abs(np.log(ratios[key])))
    advice = "Intervals are too narrow on one side. Fit regions apart, or set `nugget_by`."
    if name == "prediction":
        advice = "Intervals are too narrow at one end. Try another `transform`."
    return Check(
        "constant_variance",
        bool(1 / MAX_ERROR_RATIO <= ratios[name] <= MAX_ERROR_RATIO or len(rows) < 4 * MIN_GROUP),
        f"Beside their intervals, errors are {ratios[name]:.2f} times as large at a high {name} as "
        f"at a low one; that should be within a factor of {MAX_ERROR_RATIO}.",
        advice,
    )


def _timing(data: CalibrationData) -> Check:
    """Correlate the readings with the first output at earlier and later times, within sites."""
    step = np.quantile(np.diff(data.times), 0.5, method="lower")
    readings = pd.DataFrame(data.y, data.times)
    output = pd.DataFrame(data.outputs[0], data.times)
    explained = {0: 0.0}
    for shift in range(-MAX_SHIFT, MAX_SHIFT + 1):
        shifted = output.reindex(data.times + shift * step).set_axis(data.times)
        both = readings.notna() & shifted.notna()
        if both.any(axis=1).sum() >= max(MIN_TIMES, len(both) / 2):
            y, x = (np.nan_to_num(part[both] - part[both].mean()) for part in (readings, shifted))
            covariance, scale = max(np.vdot(x, y), 0), np.vdot(x, x) * np.vdot(y, y)
            explained[shift] = covariance**2 / scale if scale else 0
    best = max(explained, key=explained.__getitem__)
    hours = best * step / np.timedelta64(1, "h")
    detail = f"{data.output_names[0]} explains {explained[0]:.0%} of the variance within sites"
    if best:
        side = "later" if best > 0 else "earlier"
        detail += f", and its value {abs(hours):g} hours {side} explains {explained[best]:.0%}."
    else:
        detail += ", and no more when it is shifted in time."
    return Check(
        "timing",
        bool(explained[best] - explained[0] <= MIN_TIMING_GAIN + CHANCE_GAIN / len(data.times)),
        detail,
        "The clocks may differ. Check `utc_offset`, and that a forecast has its valid time.",
    )
