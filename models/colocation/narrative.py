"""The words of a co-location report."""

from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from envbayes.data.core.errors import listing
from envbayes.inference.diagnostics.summary import prob_label
from envbayes.inference.reporting.report import Report, Section
from envbayes.models.colocation import plots
from envbayes.models.colocation.data.inputs import ColocationData
from envbayes.models.colocation.data.pairs import WHOLE, whole_column
from envbayes.models.colocation.data.table import label
from envbayes.models.colocation.options import EXPONENT, GROUND_SCALE, SCALE

TITLE = "Satellite against ground profiles"
COVARIANCES = (
    "Each instrument's errors are taken as uncorrelated with the mismatch. Paired differences "
    "cannot identify those covariances, so any that exist are counted as mismatch."
)
HEADINGS = {
    "n_profiles": "profiles",
    "smoothing": "least RMSE at, km",
    "rmse": "RMSE",
    "share_least": "in this share of resamples",
    "model_best": "model's best, km",
    "probability_best": "its probability",
    "model_least_mismatch": "least mismatch, km",
    "probability_least_mismatch": "its probability ",
}
MAX_ROWS = 72
MIN_CLEAR_PROBABILITY = 0.8  # below this, the report says that other lengths may do as well


class RMSEFigures(NamedTuple):
    """The figures that both methods report."""

    rmse: Figure
    stations: Figure
    zones: Figure
    uncertainty: Figure
    profiles: Figure


def rmse_report(
    data: ColocationData,
    best: pd.DataFrame,
    budget: pd.DataFrame,
    figures: RMSEFigures,
    n_bootstrap: int,
) -> Report:
    """The report of the paper's statistics, from a result's tables `best` and `budget`."""
    shown = ""
    if len(data.pairs.stations) > plots.MAX_STATIONS:
        shown = f" The first {plots.MAX_STATIONS} stations are shown."
    bars = f"Bars are {prob_label()} intervals from resampling whole profiles."
    other_rows = " best.csv has the other rows." if len(best) > MAX_ROWS else ""
    table = best[:MAX_ROWS].drop(columns=["lower", "upper"]).rename(columns=HEADINGS)
    sections = [
        Section("RMSE by smoothing length", f"Over the whole column. {bars}{shown}", figures.rmse),
        Section("", f'The zone "{WHOLE}" is the whole column.{other_rows}', table),
        Section("RMSE by station", f"A point for each length.{shown}", figures.stations),
        Section("RMSE by zone", f"{bars} Each zone has its own scale.{shown}", figures.zones),
        Section(
            "Stated uncertainties",
            "The satellite's are dashed, and the ground's solid. On the right, they are divided by "
            f"the mean size of the values.{shown}",
            figures.uncertainty,
        ),
        Section(
            "Uncertainty budget",
            f"At each station's best length. {COVARIANCES}",
            _budget_at_best(budget, best),
        ),
        Section(
            "Paired profiles",
            "The overpass with the median error at each station, with one stated uncertainty to "
            "either side.",
            figures.profiles,
        ),
    ]
    method = (
        "The RMSE is over every level that both instruments have. Its intervals, from "
        f"{n_bootstrap:,} resamples, treat a profile as one observation."
    )
    return Report(TITLE, [_rmse_answer(data, whole_column(best))], sections, [method])


def posterior_report(
    base: Report,
    *,
    best: pd.DataFrame,
    bias: pd.DataFrame,
    estimates: pd.DataFrame,
    mismatch_figure: Figure,
    best_figure: Figure | None,
) -> Report:
    """Add the model's findings to `base`, which is from `rmse_report`.

    `estimates` has a row for each scalar parameter that was sampled. `best_figure` is None if there
    is only one length.
    """
    answer = list(base.answer)
    sections = []
    if best_figure is not None:
        answer.append(_model_answer(whole_column(best)))
        caption = "The probability, in percent, that a length gives the least expected error."
        sections.append(Section("Which length is the best?", caption, best_figure))
    caption = (
        "What the bias and both instruments' errors leave unexplained, with "
        f"{prob_label()} intervals. Each zone has its own scale."
    )
    sections.append(Section("Mismatch", caption, mismatch_figure))
    caption = f"Satellite less ground. Lower and upper are the ends of the {prob_label()} interval."
    sections.append(Section("Bias", caption, bias[:MAX_ROWS]))

    errors = [
        f"The {instrument}'s errors are {_estimate(estimates, name)} times what it states."
        for instrument, name in (("satellite", SCALE), ("ground", GROUND_SCALE))
        if name in estimates.index
    ]
    answer.append(" ".join([*errors, _bias_answer(bias)]))
    growth = ""
    if EXPONENT in estimates.index:
        answer.append(
            "The mismatch's sd grows as the signal to the power "
            f"{_estimate(estimates, EXPONENT)}, where 0 is not at all and 1 is in proportion."
        )
        growth = " The variance also follows the signal, which is the two instruments' mean."
    method = (
        "The model takes a difference as a bias, a mismatch and the two instruments' errors, with "
        "heavy tails. The mismatch is correlated over altitude and between lengths. Its variance "
        "is a smooth curve in the length, pooled over stations and zones, about which each profile "
        f"has its own level and tilt.{growth} {COVARIANCES}"
    )
    rmse_figure, best_table, *details = base.sections
    ordered = [rmse_figure, best_table, *sections, *details]
    return Report(TITLE, answer, ordered, [*base.method, method])


def _rmse_answer(data: ColocationData, best: pd.DataFrame) -> str:
    pairs = data.pairs
    rmse = f"{best.rmse.min():.3g}"
    if len(best) > 1:
        rmse += f" to {best.rmse.max():.3g}"
    if data.units:
        rmse += f" {data.units}"
    if len(pairs.lengths) == 1:
        return f"At the one length, {label(pairs.lengths[0])} km, the RMSE is {rmse}."
    return (
        f"Over the whole column of {len(pairs.overpasses):,} profiles, the two instruments are "
        f"closest when the satellite is averaged over {_lengths(best, 'smoothing')}. The RMSE is "
        f"then {rmse}."
    )


def _model_answer(best: pd.DataFrame) -> str:
    low, high = (
        f"{probability:.0%}".replace("100%", "over 99%")
        for probability in best.probability_best.agg(["min", "max"])
    )
    span = low if low == high else f"{low} to {high}"
    words = (
        f"The model, which pools the stations, puts the best at {_lengths(best, 'model_best')}, "
        f"with a probability of {span}."
    )
    doubtful = best.station[best.probability_best < MIN_CLEAR_PROBABILITY]
    if len(doubtful):
        words += f" At {listing(doubtful)}, other lengths may do as well."
    if (best.model_best != best.model_least_mismatch).any():
        words += (
            " Averaging also damps the satellite's noise; the mismatch alone is least at "
            f"{_lengths(best, 'model_least_mismatch')}."
        )
    return words


def _estimate(estimates: pd.DataFrame, name: str) -> str:
    row = estimates.loc[name]
    return f"{row['mean']:.2f} ({prob_label()} interval {row.lower:.2f} to {row.upper:.2f})"


def _bias_answer(bias: pd.DataFrame) -> str:
    clear = bias[bias.lower * bias.upper > 0]
    if clear.empty:
        return "No station's bias is clearly different from zero."
    n_higher = (clear["mean"] > 0).sum()
    return (
        f"Of {len(bias)} zones at the stations, the satellite reads clearly higher in "
        f"{n_higher}, and clearly lower in {len(clear) - n_higher}."
    )


def _lengths(best: pd.DataFrame, column: str) -> str:
    """The stations' chosen lengths, as in "25 km at S1 and S2, 45 km at S3"."""
    stations = best.groupby(column).station.agg(lambda names: listing(names).replace(", ", " and "))
    if len(stations) == 1:
        return f"{label(stations.index[0])} km"
    return ", ".join(f"{label(length)} km at {names}" for length, names in stations.items())


def _budget_at_best(budget: pd.DataFrame, best: pd.DataFrame) -> pd.DataFrame:
    table = whole_column(budget.merge(best[["station", "zone", "smoothing"]]))
    return table.drop(columns="zone").rename(columns=lambda name: name.replace("_", " "))
