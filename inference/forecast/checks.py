"""Checks that a forecast is believable, whatever its sampler's diagnostics say."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.summary import prob_label
from envbayes.inference.forecast.narrative import amount

FAR = 3.0  # times the largest baseline, or as many times below the smallest
# A fault counts only if it is this share of the total, and more than a few counts. The mean of a
# site that is nearly always empty is rightly above its interval.
MIN_SHARE, MIN_COUNTS = 0.05, 5.0


class Forecasts(NamedTuple):
    """One time's forecasts of some totals and sites. The first is the total of all sites."""

    time: str
    names: Sequence[str]
    mean: np.ndarray  # (name,)
    interval: np.ndarray  # (2, name)
    rules: np.ndarray  # (baseline, name): their means


def check_interval(forecasts: Sequence[Forecasts]) -> Check:
    """Check that no mean lies outside its own interval, as one does when a few draws explode."""
    detail = f"No mean that matters lies outside its own {prob_label()} interval."
    faults = list(_outside(forecasts))
    advice = "A few extreme draws rule the mean. Forecast less far ahead, or narrow the priors."
    return Check("forecast_interval", not faults, faults[0] if faults else detail, advice)


def check_baselines(forecasts: Sequence[Forecasts]) -> Check:
    """Check that no mean lies far from every simple rule's."""
    detail = f"No mean that matters is over {FAR:g} times, or under 1/{FAR:g} of, every rule's."
    faults = list(_far(forecasts))
    advice = (
        "Look for a wrong count or effort there. Unless a cycle or an outbreak explains it, trust "
        "the rules."
    )
    return Check("forecast_baselines", not faults, faults[0] if faults else detail, advice)


def _outside(forecasts: Sequence[Forecasts]) -> Iterator[str]:
    for time, names, mean, (lower, upper), _ in forecasts:
        excess = np.maximum(mean - upper, lower - mean)
        worst = int(np.nan_to_num(excess, nan=np.inf).argmax())
        if not excess[worst] <= max(MIN_SHARE * min(mean[0], upper[0]), MIN_COUNTS):
            yield (
                f"The mean forecast for {names[worst]} in {time} is {amount(mean[worst])}, "
                f"outside its own {prob_label()} interval of {lower[worst]:,.0f} to "
                f"{upper[worst]:,.0f}."
            )


def _far(forecasts: Sequence[Forecasts]) -> Iterator[str]:
    for time, names, mean, _, rules in forecasts:
        if not len(rules):
            continue
        low, high = rules.min(axis=0), rules.max(axis=0)
        is_far = (mean > FAR * high) | (mean < low / FAR)
        excess = is_far * np.maximum(mean - high, low - mean)
        worst = int(excess.argmax())
        if excess[worst] > max(MIN_SHARE * high[0], MIN_COUNTS):
            yield (
                f"The mean forecast for {names[worst]} in {time} is {amount(mean[worst])}, "
                f"but the simple rules give {amount(low[worst])} to {amount(high[worst])}."
            )
