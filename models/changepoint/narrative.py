"""The words of a change point report."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from envbayes.data.core.errors import listing
from envbayes.inference.reporting.report import Report, Section
from envbayes.models.changepoint.data.weights import positions
from envbayes.models.changepoint.prediction.errors import LIMIT

if TYPE_CHECKING:
    from envbayes.models.changepoint.results.base import Findings

MAX_TOLD, MAX_OUTLIERS = 5, 10


def report(fit: Findings) -> Report:
    network, found, outliers = fit.model.network, fit.change_points(), fit.outliers()
    compared = len(network.areas) > 1
    subject = "Against the control area, the treatment area" if compared else "The network's level"
    largest = found.loc[found["shift"].abs().nlargest(MAX_TOLD).index.sort_values()]
    told = [
        _change(fit, row, subject if not n else "It")
        for n, (_, row) in enumerate(largest.iterrows())
    ]
    answer = [" ".join(told) or _nothing(fit, subject)]
    if told:
        raw, own = (listing(map("{:+.2g}".format, largest[one])) for one in ("raw_shift", "shift"))
        answer.append(
            f"Plain means of the readings give {raw} for the model's {own}; they also move when "
            "stations open or close. A change point says when, and not why: check the stations' "
            "own histories for new instruments."
        )
    answer.append(
        f"The record is {len(network.y):,} days at {len(network.ids):,} "
        f"station{'s' * (len(network.ids) > 1)}, of which {1 - network.seen.mean():.0%} are "
        f"missing. {len(outliers):,} of the {network.seen.sum():,} readings are outliers."
    )

    bars = "Bars are 95% intervals. " * fit.sampled
    title = "The difference and its change points" if compared else "Change points"
    cycle = "What recurs each year is taken out." if fit.sampled else "The steps are PELT's."
    sections = [Section(title, bars + cycle, fit.plot_difference())]
    if len(found):
        caption = "Shifts are on the scale of the transformed readings."
        sections.append(Section("", caption, found.dropna(axis=1, how="all")))
    caption = f"{bars}Each is for all the area's stations, whether or not they were running."
    sections.append(Section("Seasonal levels", caption, fit.plot_levels()))
    if positions(network.stations) and len(network.ids) > 1:
        caption = "Lines join neighbours. A larger mark has more readings."
        sections.append(Section("Stations", caption, fit.plot_map()))
    sections.append(Section("Coverage", "White is missing.", fit.plot_coverage()))
    if len(outliers):
        caption = f"The largest errors, in robust sds. outliers.csv has all beyond {LIMIT}."
        table = outliers[:MAX_OUTLIERS].astype({"date": str})
        sections.append(Section("Outliers", caption, table))
    return Report(
        f"Change points in {len(network.ids):,} stations' readings", answer, sections, _method(fit)
    )


def _change(fit: Findings, row: Any, subject: str) -> str:
    logged = fit.model.options.transform.startswith("log")

    def size(shift: float) -> str:
        way = np.sign(row["shift"])
        return f"{way * np.expm1(shift):.0%}" if logged else f"{way * shift:.3g}"

    text = f"{subject} {'rose' if row['shift'] > 0 else 'fell'} by about {size(row['shift'])}"
    if fit.model.options.transform == "sqrt":
        text += " in its square root"
    if not fit.sampled:
        return f"{text} from {row.date}."
    chance = "over 0.99" if row.probability > 0.99 else f"{row.probability:.2f}"
    ends = [row.lower, row.upper][:: 1 if row["shift"] > 0 else -1]
    return (
        f"{text} (95% interval {size(ends[0])} to {size(ends[1])}) within a season of {row.date}, "
        f"with a probability of {chance}."
    )


def _nothing(fit: Findings, subject: str) -> str:
    text = f"{subject} shows no change point"
    if not fit.sampled:
        return f"{text}."
    return (
        f"{text} with a probability of {fit.model.options.threshold:g} or more. The probability "
        f"that it changed at some time is {(fit.draws('n_changes') > 0).mean():.2f}."
    )


def _method(fit: Findings) -> list[str]:
    options, seasons = fit.model.options, fit.model.network.calendar.periods.season.cat.categories
    text = (
        f"Each area has a level and a cycle for each season of each year ({listing(seasons, 12)}). "
        "A station's departure from them follows its neighbours' and its own past, to lag "
        f"{options.order}. "
    )
    if not fit.sampled:
        loss = "least squares" if options.loss == "least_squares" else "Huber's loss"
        return [f"{text}The estimates are by the paper's EM-type algorithm with {loss}."]
    return [
        f"{text}Stations have their own effects, errors are Student's t, and missing readings are "
        "drawn along with the parameters.",
        "Change points are steps in the seasons' estimates, beyond those estimates' own error, a "
        "slow wandering, and single odd seasons.",
    ]
