"""Populations between censuses, and the cases that they lead one to expect.

A population is linear in time between its censuses, and constant beyond them. A period gets
the mean over its length.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from envbayes.data.time.periods import Times

MID_MONTH = 14  # days from the first of a month to the fifteenth


class AtRisk(NamedTuple):
    """(area, period) mean populations and expected cases, and (stratum,) person-time."""

    population: np.ndarray
    expected: np.ndarray
    exposure: np.ndarray


def census_spans(times: Times) -> np.ndarray:
    """(census, 2): the time through which each holds, on the scale of `Times.spans`.

    As in SaTScan, a year stands for the start of 1 July, a month for that of the 15th, and a day
    or a whole number for all of itself.
    """
    spans = times.spans()
    if times.precision == "year":
        july = times.values.astype("datetime64[M]") + np.timedelta64(6, "M")
        spans[:] = july.astype("datetime64[D]").astype(float)[:, None]
    elif times.precision == "quarter":
        spans[:] = spans.mean(axis=1, keepdims=True)
    elif times.precision == "month":
        spans[:] = spans[:, :1] + MID_MONTH
    return spans


def at_risk(
    censuses: pd.DataFrame, spans: np.ndarray, n_areas: int, stratum_cases: np.ndarray
) -> AtRisk:
    """Work out each area's population in each period, and standardise indirectly.

    Parameters
    ----------
    censuses
        A row for each count of `people`, with the numbers of its `area` and `stratum`, and the
        `start` and `end` from `census_spans`. An area with no row has no people.
    spans
        (period, 2): where each period begins and ends.
    n_areas
        The number of areas.
    stratum_cases
        (stratum,): the cases in all areas and periods.

    Returns
    -------
    AtRisk
        The expected cases are proportional to each period's length.
    """
    groups = _by_schedule(censuses)
    lengths = spans[:, 1] - spans[:, 0]
    exposure = np.zeros(len(stratum_cases))
    for knots, people in groups:
        totals = people.groupby("stratum").sum()
        exposure[totals.index] += _period_means(knots, totals.to_numpy(), spans) @ lengths
    rates = np.divide(stratum_cases, exposure, np.zeros(len(exposure)), where=exposure > 0)
    population, expected = np.zeros((2, n_areas, len(spans)))
    for knots, people in groups:
        weighted = people.mul(rates[people.index.get_level_values("stratum")], axis=0)
        for result, values in ((population, people), (expected, weighted)):
            totals = values.groupby("area").sum()
            result[totals.index] += _period_means(knots, totals.to_numpy(), spans)
    return AtRisk(population, expected * lengths, exposure)


def _by_schedule(censuses: pd.DataFrame) -> list[tuple[np.ndarray, pd.DataFrame]]:
    """Gather the series, each an area's stratum, whose censuses are at the same times.

    Each group is its (knot,) times, and its people at them, by area and stratum.
    """
    counts = censuses.groupby(["area", "stratum", "start"], as_index=False).agg(
        end=("end", "max"), people=("people", "sum")
    )
    series = counts[["area", "stratum"]]
    firsts = np.flatnonzero(~series.duplicated())
    times, people = counts[["start", "end"]].to_numpy(), counts.people.to_numpy()
    schedules: dict[bytes, list[int]] = {}
    for first, end in zip(firsts, [*firsts[1:], len(counts)], strict=True):
        schedules.setdefault(times[first:end].tobytes(), []).append(int(first))
    groups = []
    for schedule, members in schedules.items():
        knots = np.maximum.accumulate(np.frombuffer(schedule))
        rows = np.array(members)[:, None] + np.arange(len(knots)) // 2
        index = pd.MultiIndex.from_frame(series.iloc[members])
        groups.append((knots, pd.DataFrame(people[rows], index)))
    return groups


def _period_means(knots: np.ndarray, values: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """(series, period): the mean over each span of the lines through (series, knot) values."""
    # The lines are straight between these cuts, so a piece's mean is the value at its middle.
    cuts = np.union1d(spans, knots.clip(spans.min(), spans.max()))
    middles = (cuts[1:] + cuts[:-1]) / 2
    period = np.searchsorted(spans[:, 0], middles) - 1
    inside = middles < spans[period, 1]
    middles, widths, period = middles[inside], np.diff(cuts)[inside], period[inside]
    place = np.interp(middles, knots, np.arange(len(knots)))
    below = place.astype(int)
    above = np.minimum(below + 1, len(knots) - 1)
    pieces = values[:, below] + (place - below) * (values[:, above] - values[:, below])
    firsts = np.searchsorted(period, np.arange(len(spans)))
    return np.add.reduceat(pieces * widths, firsts, axis=1) / (spans[:, 1] - spans[:, 0])
