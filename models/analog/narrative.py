"""The analog report's words, written for a manager."""

from __future__ import annotations

import calendar
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from envbayes.inference.forecast import narrative
from envbayes.inference.reporting.report import Report, Section
from envbayes.models.analog.data.forcing import BASIS_NAMES

if TYPE_CHECKING:
    from envbayes.models.analog.results.base import AnalogFit

SLIGHT, LARGE = 0.05, 0.4  # the forcing's shares at which the report changes its words


def tell(fit: AnalogFit, findings: Sequence[str], own: Sequence[Section], method: str) -> Report:
    """The report, around a variant's own findings, sections and method."""
    noun, sections = fit.split.timeline.noun, list(own)
    if len(fit.analogs()):
        sections += [
            Section(
                f"Which {noun}s were the analogs",
                f"Tall bars are the {noun}s whose climate, in the run-up to the survey, was most "
                "like this one's. Below are the counts in those surveys.",
                fit.plot_analogs(),
            ),
            Section(
                "How alike the climate was",
                "The forcing's path up to the origin, which is the dot, for the three heaviest "
                "analogs. The nearer the two lines, the better the analog. Under the Procrustes "
                "distance only shape counts, so each analog is shifted, turned and scaled to fit.",
                fit.plot_trajectories(),
            ),
        ]
    if len(weights := fit.basis_weights()) > 1:
        table = pd.DataFrame(
            {
                "Forcing basis": weights.basis.map(BASIS_NAMES),
                "Distance": weights.distance.str.capitalize(),
                "Posterior weight": weights.weight.map("{:.0%}".format),
            }
        )
        caption = "The forecast averages over these, with the weights that the counts gave them."
        sections.append(Section("How the analogs were found", caption, table))
    credit = (
        "The analog method is that of McDermott, Wikle and Millspaugh, A hierarchical "
        "spatio-temporal analog forecasting model for count data."
    )
    return narrative.tell(fit, findings, sections, [f"{method} {_forcing(fit)}", credit])


def verdict_on_forcing(share: float) -> str:
    if share < SLIGHT:
        return "So the forcing tells little here, and the forecast rests on the counts' own past."
    return f"So the forcing is a {'major' if share >= LARGE else 'modest'} part of the forecast."


def analogs(fit: AnalogFit) -> str:
    table, noun = fit.analogs(), fit.split.timeline.noun
    if not len(table):
        return ""
    top = table.head(3)
    named = ", ".join(f"{row.time} ({row.weight:.0%})" for row in top.itertuples())
    text = f"The {noun}s with the most similar run-up in the climate, and their weights: {named}."
    if top.weight.sum() < 0.5:
        spread = 1 / (table.weight**2).sum()
        text += f" None stands out: the weight is spread over about {spread:.0f} of {len(table)}."
    return text


def over_folds(folds: pd.DataFrame) -> str:
    """The forcing's part in a backtest."""
    if "forcing_share" not in folds:
        return ""
    mean = folds.mean(numeric_only=True)
    return (
        f"The analogs had a weight of {mean.analog_weight:.2f} out of 1, on average, and the "
        f"forcing accounted for {mean.forcing_share:.0%} of how counts departed from their sites' "
        "levels. Leaving the analog term out of the forecasts gives a squared error of "
        f"{narrative.amount(mean.mspe_without_analogs)}. {verdict_on_forcing(mean.forcing_share)}"
    )


def _forcing(fit: AnalogFit) -> str:
    model, prepared = fit.model, fit.model.prepared
    year, month = divmod(model.forcing.cutoff, 12)
    bases = " and ".join(BASIS_NAMES[basis] for basis in model.options.forcing_basis)
    until = f"{calendar.month_name[month + 1]} {year}"
    text = f"The forcing ({model.forcing.name}) was used up to {until}."
    if not model.forcing.is_kept_whole(prepared.sizes["mode"]) or bases != BASIS_NAMES["eof"]:
        text += f" It was reduced to {prepared.sizes['mode']} modes, by {bases}."
    if "explained_variance" in prepared:
        text += f" The EOFs hold {float(prepared.explained_variance.sum()):.0%} of its variance."
    for name in ("n_lags", "n_analogs"):
        grid = model.grids[name]
        for edge in {grid[0], grid[-1]} - {1} if len(grid) > 4 else ():
            if (share := np.mean(fit.draws(name) == edge)) > 0.5:
                text += (
                    f" {share:.0%} of the posterior of {name} lies at {edge}, the end of its "
                    "prior, so a wider prior may forecast better."
                )
    return text
