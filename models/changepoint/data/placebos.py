"""Comparisons in which nothing was done: at earlier dates, and at control stations."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from envbayes.data.core.errors import InputError
from envbayes.models.changepoint.data.intervention import (
    MIN_DAYS_BEFORE,
    MIN_DAYS_DURING,
    Comparison,
    Panel,
    compare,
)

EARLIER_DATE, CONTROL_STATION = "earlier date", "control station"
MAX_DATES = 5
MAX_STATIONS = 30


class Placebo(NamedTuple):
    """Its `kind`, the control `station` that stands in for the treated if any, and its series."""

    kind: str
    station: str
    comparison: Comparison


def build_placebos(panel: Panel, real: Comparison) -> list[Placebo]:
    """The placebos that have enough record, by the rules that the real comparison meets."""
    dates = list(islice(_earlier_dates(panel, real), MAX_DATES))
    return [*reversed(dates), *_control_stations(panel, real)]


def _earlier_dates(panel: Panel, real: Comparison) -> Iterator[Placebo]:
    """Spans that lie end to end, going back. They are as long as the real one, if two such fit."""
    n_spare = real.n_before - MIN_DAYS_BEFORE
    length = max(min(len(real.days) - real.n_before, n_spare // 2), MIN_DAYS_DURING)
    for first in range(real.n_before - length, MIN_DAYS_BEFORE - 1, -length):
        start, end = real.days[first], real.days[first + length - 1]
        with suppress(InputError):
            yield Placebo(EARLIER_DATE, "", compare(panel, real.treated, real.controls, start, end))


def _control_stations(panel: Panel, real: Comparison) -> Iterator[Placebo]:
    """Each against the other controls. Of many, some are taken at even steps in their order."""
    n_controls = len(real.controls)
    for index in np.linspace(0, n_controls - 1, min(n_controls, MAX_STATIONS)).astype(int):
        own, others = real.controls[[index]], np.delete(real.controls, index)
        with suppress(InputError):
            comparison = compare(panel, own, others, real.start, real.end)
            yield Placebo(CONTROL_STATION, str(panel.ids[own[0]]), comparison)
