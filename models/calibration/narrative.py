"""The words of a calibration's reports."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure

from envbayes.data.core.errors import listing
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.summary import DEFAULT_PROB, prob_label
from envbayes.inference.reporting.report import Report, Section
from envbayes.models.calibration.data.network import CalibrationData
from envbayes.models.calibration.prediction.kriging import RAW
from envbayes.models.calibration.prediction.scoring import LINEAR, MODEL

MIN_COVERAGE, MAX_COVERAGE = 0.88, 0.99
SCORES = (
    "Lower is better, but for the biases, which should be near 0, and the coverage, "
    f"near {DEFAULT_PROB}."
)
ESTIMATES = "A range's or variance's se is that of its log, and blank if nothing bounds it."


def score_checks(scores: pd.DataFrame) -> list[Check]:
    """Check the held-out intervals' coverage, and the skill beside a linear correction."""
    coverage = scores.coverage_95[MODEL]
    rmse, linear_rmse = scores.rmse[MODEL], scores.rmse[LINEAR]
    return [
        Check(
            "coverage",
            bool(MIN_COVERAGE <= coverage <= MAX_COVERAGE),
            f"At sites left out, {coverage:.1%} of readings lie in the {prob_label()} intervals; "
            f"that should be {MIN_COVERAGE:.0%} to {MAX_COVERAGE:.0%}.",
            "Try a `transform`, `nugget_by` or site covariates, and look for a faulty station.",
        ),
        Check(
            "skill",
            bool(rmse <= linear_rmse),
            f"Their RMSE is {rmse:.3g}, and that of a linear correction {linear_rmse:.3g}.",
            "The stations say little about each other. Add site covariates, or use the line.",
        ),
    ]


def fit_report(
    data: CalibrationData,
    scores: pd.DataFrame,
    basis_scores: pd.DataFrame,
    figures: Mapping[str, Figure],
    n_basis: int,
    method: str,
) -> Report:
    """A fit's report. `figures` has "map", "series", "observed" and, if there are any, "bases"."""
    answer = [
        _verdict(scores),
        "Those scores keep this fit's basis functions and covariances, so they flatter it a "
        "little. `envbayes backtest` fits everything again.",
    ]
    times = data.table["time"].to_numpy()
    n_ahead = (times > data.times[-1]).sum()
    if n_ahead:
        answer.append(f"It forecasts {n_ahead:,} times past the last reading, to {times[-1]}.")
    unit = " km" if data.sites.geographic else ""
    caption = (
        f"Circles are the readings. Hatched places lie over {data.sites.far:.3g}{unit} from any "
        "station, where nothing tests the correction."
    )
    sections = [
        Section("Maps", caption, figures["map"]),
        Section(
            "Series",
            "Each site is predicted from the others, up to any forecast.",
            figures["series"],
        ),
        Section("Read against predicted", "At sites left out.", figures["observed"]),
        Section("", SCORES, scores.reset_index()),
    ]
    if n_basis:
        caption = (
            "Each site weighs these by its own coefficients. "
            f"Any band is their {prob_label()} range."
        )
        sections.append(Section("Temporal basis functions", caption, figures["bases"]))
    if len(basis_scores):
        caption = f"The number was chosen by {data.options.criterion.upper()}."
        sections.append(Section("", caption, basis_scores.reset_index()))
    title = f"Calibration of {data.quantity} at {len(data.sites.ids):,} sites"
    return Report(title, answer, sections, [_method(data, n_basis, method)])


def backtest_report(
    data: CalibrationData, scores: pd.DataFrame, n_folds: int, observed: Figure, by_site: Figure
) -> Report:
    """A backtest's report, around its two figures."""
    method = (
        f"The {len(data.sites.ids):,} sites were left out in {n_folds} folds. Each "
        "fold's parameters, and estimated basis functions, were fitted without them. Sites that "
        "share a position or an id were left out together."
    )
    sections = [
        Section("Scores", SCORES, scores.reset_index()),
        Section("Read against predicted", "", observed),
        Section("Each site", "The calibration is the better below the line.", by_site),
    ]
    title = f"Backtest of the calibration of {data.quantity}"
    return Report(title, [_verdict(scores)], sections, [method])


def _verdict(scores: pd.DataFrame) -> str:
    raw = f"{scores.rmse[RAW]:.3g} for the raw model and " if RAW in scores.index else ""
    return (
        f"At sites it has not seen, the calibration's RMSE is {scores.rmse[MODEL]:.3g}, against "
        f"{raw}{scores.rmse[LINEAR]:.3g} for a plain linear correction. "
        f"{scores.coverage_95[MODEL]:.1%} of their readings lie in the {prob_label()} intervals."
    )


def _method(data: CalibrationData, n_basis: int, method: str) -> str:
    options = data.options
    opening = "A" if options.transform == "none" else f"On the {options.transform} scale, a"
    outputs = f"a multiple of {listing(data.output_names)}, plus " if data.output_names else ""
    functions = "function" if n_basis == 1 else "functions"
    return (
        f"{opening} reading is {outputs}a constant and {n_basis} temporal basis {functions} whose "
        "coefficients vary over space, plus a residual that is correlated in space and new at each "
        f"time. Covariances are {options.covariance}. The fit is by {method}."
    )
