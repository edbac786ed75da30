"""What every kind of backtest gives to the command line and the report."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import pandas as pd

from envbayes.data.core.errors import listing
from envbayes.inference.diagnostics.checks import Check, Checks
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.reporting.report import Report


class Evaluation(Protocol):
    sampler: Sampler
    notes: list[str]
    total_seconds: float

    @property
    def model(self) -> Any: ...

    def check(self) -> Checks: ...

    def report(self) -> Report: ...

    def tables(self) -> dict[str, pd.DataFrame]: ...

    def results(self) -> dict[str, Any]: ...


def over_folds(folds: Mapping[Any, Sequence[Check]]) -> Checks:
    """Each of the fits' checks, which passes if it did in every fold."""
    merged = []
    for checks in zip(*folds.values(), strict=True):
        failed = {fold: one for fold, one in zip(folds, checks, strict=True) if not one.passed}
        first = next(iter(failed.values()), checks[0])
        detail = f"Passed in all {len(checks)} fits."
        if failed:
            detail = f"Failed for {listing(failed)}. In the first: {first.detail}"
        merged.append(Check(first.name, not failed, detail, first.advice))
    return Checks(*merged)
