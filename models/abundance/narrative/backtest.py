"""The checks and the report of a backtest."""

import math

import numpy as np
import pandas as pd

from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.summary import prob_label
from envbayes.inference.reporting.report import Report, Section, roughly
from envbayes.models.abundance.data.build import AbundanceData
from envbayes.models.abundance.plots import charts
from envbayes.models.abundance.prediction.scoring import MODEL, PLAIN, scores, typical_gaps

MIN_COVERAGE = 0.9  # it has no upper limit, as zeros and small counts take it above the nominal
MAX_ERRORS = 2.0  # standard errors over the blocks, by which the CRPS may exceed the expansion's
MAX_LOSS = 1.25  # the most by which it may, as one ruined block inflates that error too
MAX_RATIO = 2.0  # between the sums that were predicted and observed, either way


def score_checks(rows: pd.DataFrame) -> list[Check]:
    """Check the held-out intervals' coverage, the skill beside the expansion, and the sum."""
    table = scores(rows)
    model, plain = table.loc[MODEL], table.loc[PLAIN]
    losses = (rows.crps - rows.plain_crps).groupby(rows.block).sum()
    margin = MAX_ERRORS * losses.std(ddof=0) * math.sqrt(len(losses))
    return [
        Check(
            "coverage",
            bool(model.coverage_95 >= MIN_COVERAGE),
            f"In blocks left out, {model.coverage_95:.1%} of responses lie in the {prob_label()} "
            f"intervals; that should be {MIN_COVERAGE:.0%} or more.",
            'Try a `family` with more noise, or spatial = "matern".',
        ),
        Check(
            "skill",
            bool(losses.sum() <= margin and model.crps <= MAX_LOSS * plain.crps),
            f"Their CRPS is {model.crps:.3g}, and that of the plain expansion {plain.crps:.3g}.",
            "Over gaps this wide the model is clearly the worse. Try covariates that explain the "
            "map, or quote the plain expansion beside it.",
        ),
        Check(
            "total",
            bool(abs(np.log(model.total_ratio)) <= math.log(MAX_RATIO)),
            f"The predictions add up to {model.total_ratio:,.3g} times what was found; that should "
            f"be within a factor of {MAX_RATIO:g}.",
            "If the survey has gaps this wide, the total may be as far out. Try other terms, fewer "
            "nodes or another `family`.",
        ),
    ]


def backtest_report(data: AbundanceData, rows: pd.DataFrame, block_size: float) -> Report:
    """Put the scores of the held-out points into words, with their figure."""
    table, unit = scores(rows), data.survey.unit
    model, plain = table.loc[MODEL], table.loc[PLAIN]
    answer = (
        f"In blocks that it has not seen, the model's CRPS is {model.crps:.3g}, against "
        f"{plain.crps:.3g} for the plain expansion; smaller is better. Its predictions add up to "
        f"{model.total_ratio:,.3g} times what was found, and {model.coverage_95:.1%} of the "
        f"responses lie in its {prob_label()} intervals."
    )
    answers = [answer, _describe_gaps(data, rows)]
    caption = (
        f"CRPS, RMSE and coverage are those of single {unit}s. The block RMSE is that of the sums "
        "in the figure, and the total ratio is the sum predicted over the sum found."
    )
    each = "Each block at each time" if data.survey.times else "Each block"
    sections = [
        Section("Scores", caption, table.reset_index()),
        Section("Blocks", f"{each}, predicted without it.", charts.block_sums(rows)),
    ]
    side = f"{block_size:,g} km" if data.survey.geographic else f"{block_size:,g}"
    method = (
        f"The {len(rows):,} {unit}s lie in {rows.block.nunique():,} square blocks of side {side}, "
        f"which were left out in {rows.fold.nunique()} folds. Every fold has the whole model's "
        f"family, bases and priors. The plain expansion predicts a {unit} from the densities found "
        f"by the other folds{' at the same time' if data.survey.times else ''}."
    )
    return Report("Backtest of the abundance model, by blocks", answers, sections, [method])


def _describe_gaps(data: AbundanceData, rows: pd.DataFrame) -> str:
    """How the test compares with the map's own task."""
    left_out, mapped = typical_gaps(data, rows)
    unit, units = data.survey.unit, " km" if data.survey.geographic else ""
    text = f"A typical {unit} left out lay {roughly(left_out)}{units} from the nearest one fitted."
    if mapped is None:
        return text
    text += f" A typical cell of the map lies {roughly(mapped)}{units} from the survey."
    if left_out > MAX_RATIO * mapped:
        text += " So this test is the harder one; a smaller `block_size` is more like the map."
    return text
