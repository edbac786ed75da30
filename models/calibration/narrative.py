"""The words of a calibration's reports."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from envbayes.data.core.errors import listing
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.reporting.report import Report, Section
from envbayes.models.calibration.prediction.scoring import LINEAR, MODEL, RAW, scores

if TYPE_CHECKING:
    from envbayes.models.calibration.model import Calibration
    from envbayes.models.calibration.results.backtest import SiteBacktest
    from envbayes.models.calibration.results.result import Calibrated

COVERAGE = (0.88, 0.99)
SCORES = "Lower is better, but for the biases, which should be near 0, and the coverage, near 0.95."


def score_checks(table: pd.DataFrame) -> list[Check]:
    coverage, ours, line = table.coverage_95[MODEL], table.rmse[MODEL], table.rmse[LINEAR]
    return [
        Check(
            "coverage",
            bool(COVERAGE[0] <= coverage <= COVERAGE[1]),
            f"At sites left out, {coverage:.1%} of readings lie in the 95% intervals; that should "
            f"be {COVERAGE[0]:.0%} to {COVERAGE[1]:.0%}.",
            "Try a `transform`, `nugget_by` or site covariates, and look for a faulty station.",
        ),
        Check(
            "skill",
            bool(ours <= line),
            f"Their RMSE is {ours:.3g}, and that of a linear correction {line:.3g}.",
            "The stations say little about each other. Add site covariates, or use the line.",
        ),
    ]


def report(fit: Calibrated) -> Report:
    model, table = fit.model, scores(fit.cross_validation())
    answer = [
        _verdict(table),
        "Those scores keep this fit's basis functions and covariances, so they flatter it a "
        "little. `envbayes backtest` fits everything again.",
    ]
    times, unit = model.table["time"].to_numpy(), " km" * model.sites.geographic
    if ahead := (times > model.times[-1]).sum():
        answer.append(f"It forecasts {ahead:,} times past the last reading, to {times[-1]}.")
    caption = (
        f"Circles are the readings. Hatched places lie over {model.sites.far:.3g}{unit} from any "
        "station, where nothing tests the correction."
    )
    sections = [
        Section("Maps", caption, fit.plot_map()),
        Section(
            "Series",
            "Each site is predicted from the others, up to any forecast.",
            fit.plot_series(),
        ),
        Section("Read against predicted", "At sites left out.", fit.plot_observed()),
        Section("", SCORES, table.reset_index()),
    ]
    if len(model.basis.names) > 1:
        caption = "Each site weighs these by its own coefficients. Any band is their 95% range."
        sections.append(Section("Temporal basis functions", caption, fit.plot_bases()))
    if len(tried := fit.basis_scores()):
        caption = f"The number was chosen by {model.options.criterion.upper()}."
        sections.append(Section("", caption, tried.reset_index()))
    if not fit.sampled:
        caption = "A range's or variance's se is that of its log, and blank if nothing bounds it."
        sections.append(Section("Estimates", caption, fit.summary().reset_index()))
    return Report(
        f"Calibration of {model.quantity} at {len(model.sites.ids):,} sites",
        answer,
        sections,
        _method(model),
    )


def backtest_report(backtest: SiteBacktest) -> Report:
    model, table = backtest.model, backtest.summary()
    method = (
        f"The {len(model.sites.ids):,} sites were left out in {len(backtest.folds)} folds. Each "
        "fold's parameters, and estimated basis functions, were fitted without them. Sites that "
        "share a position or an id were left out together."
    )
    sections = [
        Section("Scores", SCORES, table.reset_index()),
        Section("Read against predicted", "", backtest.plot_observed()),
        Section(
            "Each site", "The calibration is the better below the line.", backtest.plot_sites()
        ),
    ]
    return Report(
        f"Backtest of the calibration of {model.quantity}", [_verdict(table)], sections, [method]
    )


def _verdict(table: pd.DataFrame) -> str:
    raw = f"{table.rmse[RAW]:.3g} for the raw model and " if RAW in table.index else ""
    return (
        f"At sites it has not seen, the calibration's RMSE is {table.rmse[MODEL]:.3g}, against "
        f"{raw}{table.rmse[LINEAR]:.3g} for a plain linear correction. "
        f"{table.coverage_95[MODEL]:.1%} of their readings lie in the 95% intervals."
    )


def _method(model: Calibration) -> list[str]:
    options, count = model.options, len(model.basis.names) - 1
    scale = "" if options.transform == "none" else f"On the {options.transform} scale, "
    outputs = f"a multiple of {listing(model.output_names)}, plus " * bool(model.output_names)
    text = (
        f"{scale}a reading is {outputs}a constant and {count} temporal basis "
        f"function{'s' * (count != 1)} whose coefficients vary over space, plus a residual that is "
        f"correlated in space and new at each time. Covariances are {options.covariance}. "
        f"The fit is by {'NUTS' if options.bayesian else 'maximum likelihood'}."
    )
    return [text[0].upper() + text[1:]]
