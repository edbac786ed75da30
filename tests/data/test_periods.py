import numpy as np
import pandas as pd
import pytest

import envbayes as eb
from envbayes.data.readers.censuses import at_risk
from envbayes.data.tables.tables import Table
from envbayes.data.time.periods import Periods, read_times


def periods_of(times):
    return Periods.of(*read_times(Table(pd.DataFrame({"t": times.split()}), "table"), "t"))[0]


@pytest.mark.parametrize(
    ("times", "noun", "elapsed", "gaps"),
    [
        ("2020-02-27 2020-02-28 2020-03-02", "day", [0, 1, 4], "2020-02-29 to 2020-03-01"),
        ("20200227 20200228 20200301", "day", [0, 1, 3], "2020-02-29"),
        ("2020-W52 2021-W01 2020-W51", "week", [0, 1, 3], "2020-12-28"),
        ("201951 201952 202001", "week", [0, 1, 2], ""),
        ("2019-12-17 2019-12-24 2020-01-01 2020-01-08", "week", [0, 1, 2, 3], ""),
        ("2020-01-31 2020-02-29 2020-04-30", "month", [0, 1, 3], "2020-03"),
        ("15/11/2019 15/12/2019 15/01/2020", "month", [0, 1, 2], ""),
        ("201911 201912 202002", "month", [0, 1, 3], "2020-01"),
        ("2019Q3 2019Q4 2020Q2", "quarter", [0, 1, 3], "2020-01"),
        ("2001-07-01 2002-07-01 2003-07-01", "year", [0, 1, 2], ""),
        ("2001 2002 2005", "year", [0, 1, 4], "2003 to 2004"),
        ("1990 1995 2005", "period", [0, 1, 3], "2000"),
        ("-1 0 3", "period", [0, 1, 4], "1 to 2"),
    ],
)
def test_periods_lie_in_real_time(times, noun, elapsed, gaps):
    periods = periods_of(times)
    assert (periods.noun, periods.elapsed.tolist(), periods.gaps()) == (noun, elapsed, gaps)
    assert len(periods.filled()) == elapsed[-1] + 1


def test_days_merge_into_the_calendars_periods():
    days = periods_of("2023-12-31 2024-01-01 2024-01-07 2024-01-22")
    weeks, index = days.merged("week", "unit")
    assert (weeks.labels, index.tolist()) == (
        ["2023-12-25", "2024-01-01", "2024-01-22"],
        [0, 1, 1, 2],
    )
    assert weeks.elapsed.tolist() == [0, 1, 4]
    assert days.merged("year", "unit")[0].labels == [2023, 2024]
    for times in ("2020-01 2020-02", "1 2 3"):
        with pytest.raises(eb.InputError, match="not dates within a week"):
            periods_of(times).merged("week", "unit")


def test_a_named_time_may_be_absent_or_longer_than_a_period():
    days = periods_of("2020-02-28 2020-03-01 2020-03-02 2020-04-05")
    assert days.within("1 March 2020", "start") == (1, 1)
    assert days.within("2020-03", "start") == (1, 2)
    assert days.within("2020-03-20", "start") == (3, 2)
    with pytest.raises(eb.InputError, match="Give one from 2020-02-28 to 2020-04-05"):
        days.within(2021, "start")


@pytest.mark.parametrize("seed", range(5))
def test_person_time_matches_a_sum_over_days(seed):
    rng = np.random.default_rng(seed)
    spans = np.array([[0, 7], [7, 10], [25, 40]], float)
    rows, daily = [], np.zeros((4, 2, 40))
    for area, stratum in np.ndindex(3, 2):
        times = np.sort(rng.choice(np.arange(-10, 50, 2), rng.integers(1, 5), replace=False))
        people = rng.uniform(0, 100, len(times))
        rows += [(area, stratum, t, t + area % 2, n) for t, n in zip(times, people, strict=True)]
        knots = np.column_stack([times, times + area % 2]).ravel()
        daily[area, stratum] = np.interp(np.arange(40) + 0.5, knots, people.repeat(2))
    censuses = pd.DataFrame(
        rows, columns=["area", "stratum", "start", "end", "people"], dtype=float
    )
    censuses = censuses.astype({"area": int, "stratum": int}).sample(frac=1, random_state=seed)
    found = at_risk(censuses, spans, 4, np.array([5.0, 11]))
    exposure = np.stack(
        [daily[..., start:end].sum(axis=-1) for start, end in spans.astype(int)], -1
    )
    np.testing.assert_allclose(found.population, exposure.sum(axis=1) / [7, 3, 15])
    rates = [5, 11] / exposure.sum(axis=(0, 2))
    np.testing.assert_allclose(found.expected, (exposure * rates[:, None]).sum(axis=1))
