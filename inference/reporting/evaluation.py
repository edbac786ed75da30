"""What every kind of backtest gives to the command line and the report."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import pandas as pd
from matplotlib.figure import Figure

from envbayes.data.core.errors import listing
from envbayes.inference.diagnostics.checks import Check, Checks
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.reporting.report import Report


class Evaluation[ModelT](Protocol):
    """The result of any backtest.

    Attributes
    ----------
    sampler
        The settings of each fold's fit.
    notes
        What was dropped, guessed or adapted.
    total_seconds
        The wall time of the whole backtest.
    """

    sampler: Sampler
    notes: list[str]
    total_seconds: float

    @property
    def model(self) -> ModelT:
        """The model that was tested."""

    def check(self) -> Checks:
        """The checks of the folds' fits and of their scores."""

    def plot(self) -> Figure:
        """The main figure."""

    def report(self) -> Report:
        """The result in words, with its figures."""

    def tables(self) -> dict[str, pd.DataFrame]:
        """The CSV tables, by file stem."""

    def results(self) -> dict[str, Any]:
        """The content of results.json."""


def over_folds[FoldT](folds: Mapping[FoldT, Sequence[Check]]) -> Checks:
    """Merge the checks of several fits.

    Parameters
    ----------
    folds
        Each fit's checks, in the same order, by the name of its fold.

    Returns
    -------
    Checks
        Each passes if it did in every fold, and otherwise names the folds that failed.
    """
    merged = []
    for checks in zip(*folds.values(), strict=True):
        by_fold = zip(folds, checks, strict=True)
        failed = {fold: check for fold, check in by_fold if not check.passed}
        first = next(iter(failed.values()), checks[0])
        detail = f"Passed in all {len(checks)} fits."
        if failed:
            detail = f"Failed for {listing(failed)}. In the first: {first.detail}"
        merged.append(Check(first.name, not failed, detail, first.advice))
    return Checks(*merged)
