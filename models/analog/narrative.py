"""The analog report's words, written for a manager."""

from __future__ import annotations

import calendar
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from envbayes.inference.story import Exhibit, Story

if TYPE_CHECKING:
    from envbayes.models.analog.results import AnalogFit

CLOSE = 0.03  # errors within this share of each other are called about the same


def tell(fit: AnalogFit) -> Story:
    model, options = fit.model, fit.model.options
    kind = "Hindcast" if options.hindcast else "Forecast"
    scored = bool(np.isfinite(fit.observed(model.target)).any())
    answer = [_outlook(fit), _analogs(fit), _skill(fit) if scored else "", _track_record(fit)]
    if options.variant == "published":
        answer.append(
            "This is the published variant. Its intervals allow for little beyond Poisson counting "
            "noise and are usually far too narrow. Use the default variant for decisions."
        )
    exhibits = [
        Exhibit(
            "Where the counts are expected",
            "A site's count should fall between its lower and upper bound in about 19 surveys out "
            "of 20. On maps, an open circle is a site with no value. forecast.csv has every site.",
            fit.plot_maps(),
        ),
        *([_score_table(fit)] if scored else []),
        Exhibit(
            "Which years were the analogs",
            "The prediction is a weighted average of other years. Tall bars are the years whose "
            "climate, in the run-up to the survey, was most like this one's. Below are the counts "
            "in those years.",
            fit.plot_analogs(),
        ),
        Exhibit(
            "How alike the climate was",
            "The path of the two strongest climate patterns (EOFs) up to the origin, which is the "
            "dot, for the three heaviest analogs. "
            + (
                "Each analog is shifted, turned and scaled to fit, since only its shape counts."
                if options.distance == "procrustes"
                else "The nearer the two lines, the better the analog."
            ),
            fit.plot_trajectories(),
        ),
    ]
    title = f"{kind} of counts for {calendar.month_name[options.survey_month]} {model.target}"
    return Story(title, [paragraph for paragraph in answer if paragraph], exhibits, _method(fit))


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 1 else f"{value:.2g}"


def _relative(value: float, reference: float, more: str, less: str, same: str) -> str:
    if abs(value - reference) <= CLOSE * reference:
        return same
    if not reference:
        return more
    return f"{abs(value / reference - 1):.0%} {more if value > reference else less}"


def _outlook(fit: AnalogFit) -> str:
    training, year = fit.model.training, fit.model.target
    forecast = fit.forecast().dropna(subset="mean")
    mean, usual = forecast["mean"].mean(), float(training.mean("time").mean())
    typical = forecast.sort_values("mean").iloc[len(forecast) // 2]
    return (
        f"The model expects an average count of {_amount(mean)} at each of the {len(forecast):,} "
        f"sites in {year}, or about {float(f'{forecast["mean"].sum():.3g}'):,.0f} in all. That is "
        f"{_relative(mean, usual, 'above', 'below', 'close to')} the average of {_amount(usual)} "
        f"in the years it learnt from. {_total_error(fit)} A typical site, expected "
        f"to have {_amount(typical['mean'])}, could have from {typical.lower:,.0f} to "
        f"{typical.upper:,.0f} (95% interval)."
    )


def _total_error(fit: AnalogFit) -> str:
    """The site intervals do not add up to one for the total, so quote its record instead."""
    mean = fit.idata["calibration"]["held_out_mean"]
    observed = fit.model.training.sel(time=mean.time)
    errors = abs((observed - mean).sum("site") / mean.where(observed.notnull()).sum("site"))
    return (
        f"In trials on other years, the total was typically {float(errors.median()):.0%} from the "
        f"prediction, and at worst {float(errors.max()):.0%}."
    )


def _analogs(fit: AnalogFit) -> str:
    table = fit.analogs()
    top = table.head(3)
    first, second, third = (f"{row.year} ({row.weight:.0%})" for row in top.itertuples())
    text = (
        f"The years with the most similar run-up in the climate, and their weights, are {first}, "
        f"{second} and {third}."
    )
    if top.weight.sum() < 0.5:
        spread = 1 / (table.weight**2).sum()
        text += (
            f" None stands out: the weight is spread over about {spread:.0f} of {len(table)} years."
        )
    return text


def _skill(fit: AnalogFit) -> str:
    scores, year = fit.scores(), fit.model.target
    own, rivals = scores.loc["analog"], scores.drop("analog")
    best = str(rivals.mspe.idxmin())
    observed = fit.observed(year)
    versus = _relative(own.mspe, rivals.mspe[best], "larger than", "smaller than", "about equal to")
    return (
        f"The {year} survey, which the model did not see, averaged {_amount(np.nanmean(observed))} "
        f"at {np.isfinite(observed).sum():,} sites, and {own.coverage_95:.0%} of its counts fell "
        f"inside their 95% intervals. The model's squared error ({_amount(own.mspe)}) was {versus} "
        f"that of the best simple rule, the {fit.baselines[best].label} "
        f"({_amount(rivals.mspe[best])})."
    )


def _track_record(fit: AnalogFit) -> str:
    own, rival = fit.held_out_errors().values()
    verdict = (
        "So the climate adds real information here."
        if own < (1 - CLOSE) * rival
        else "So there is no sign that the climate improves on each site's own average here."
    )
    return (
        f"In the trials, {fit.idata['calibration'].sizes['time']} other years were each left out "
        f"and predicted from the rest. The model's squared error ({_amount(own)}) was "
        f"{_relative(own, rival, 'larger than', 'smaller than', 'about equal to')} that of simply "
        f"averaging each site's other years ({_amount(rival)}). {verdict}"
    )


def _score_table(fit: AnalogFit) -> Exhibit:
    scores = fit.scores()
    labels = {"analog": "analog model"} | {key: one.label for key, one in fit.baselines.items()}
    table = pd.DataFrame(
        {
            "Prediction": [labels[name].capitalize() for name in scores.index],
            "Squared error (MSPE)": scores.mspe.map(_amount),
            "Correlation": scores.correlation,
            "CRPS": scores.crps.map("{:.2f}".format),
            "Inside 95% interval": scores.coverage_95.map("{:.1%}".format),
        }
    )
    return Exhibit(
        "Did it beat the simple rules?",
        "Smaller is better for the squared error, and for CRPS, which also judges the stated "
        "uncertainty. The simple rules use only each site's own counts, with intervals learnt "
        "from their own errors.",
        table,
    )


def _method(fit: AnalogFit) -> list[str]:
    model, prepared = fit.model, fit.model.prepared
    year, month = divmod(model.forcing.cutoff, 12)
    field = model.forcing.field
    text = (
        f"Counts from {len(model.years)} years ({model.years[0]} to {model.years[-1]}) were "
        f"reduced to {prepared.sizes['component']} spatial patterns. The climate field "
        f"({field.attrs.get('long_name', field.name or 'unnamed')}), up to "
        f"{calendar.month_name[month + 1]} {year}, was reduced to {prepared.sizes['mode']} EOFs, "
        f"which hold {float(prepared.explained_variance.sum()):.0%} of its anomalies' variance."
    )
    if model.options.variant != "published":
        text += " The intervals' width was learnt from the errors in the years that were left out."
    for name, grid in model.grids.items():
        for edge in {grid[0], grid[-1]} - {1} if len(grid) > 4 else ():
            if (share := np.mean(fit.draws(name) == edge)) > 0.5:
                text += (
                    f" {share:.0%} of the posterior of {name} lies at {edge}, the end of its "
                    "prior, so a wider prior may forecast better."
                )
    return [
        text,
        "The model is that of McDermott, Wikle and Millspaugh, A hierarchical spatio-temporal "
        "analog forecasting model for count data.",
    ]
