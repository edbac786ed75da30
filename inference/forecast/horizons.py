"""Backtests of the same targets from several origins, to see how skill fades with the horizon."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import pandas as pd

from envbayes.inference.diagnostics.checks import Checks
from envbayes.inference.forecast import backtest_report, plots
from envbayes.inference.forecast.backtest import Backtest
from envbayes.inference.reporting.evaluation import over_folds
from envbayes.inference.reporting.figures import Chart
from envbayes.inference.reporting.report import Report


class HorizonBacktest:
    """What `model.backtest` returns when it is given `horizons`.

    Attributes
    ----------
    by_horizon
        Each horizon's `Backtest`, shortest first.
    scores, folds, forecasts, totals
        Their tables, joined, with the `horizon` in front.
    """

    def __init__(self, by_horizon: Mapping[int, Backtest], total_seconds: float) -> None:
        self.by_horizon = dict(by_horizon)
        self._first = next(iter(by_horizon.values()))
        self.model, self.sampler = self._first.model, self._first.sampler
        self.notes = self._first.notes
        self.total_seconds = total_seconds
        self.scores = self._joined({h: test.scores for h, test in by_horizon.items()})
        self.folds = self._joined({h: test.folds for h, test in by_horizon.items()})
        self.forecasts = self._stacked({h: test.forecasts for h, test in by_horizon.items()})
        self.totals = self._stacked({h: test.totals for h, test in by_horizon.items()})

    @property
    def converged(self) -> bool:
        """Whether the sampler's checks passed in every fold."""
        return bool(self.folds.converged.all())

    def summary(self) -> pd.DataFrame:
        """Each forecast's scores at each horizon, averaged over the times."""
        return self.scores.groupby(["horizon", "forecast"], sort=False).mean()

    def check(self) -> Checks:
        """Each of the fits' checks, which passes if it did in every fold."""
        return over_folds(
            {
                f"{time} at horizon {horizon}": checks
                for horizon, backtest in self.by_horizon.items()
                for time, checks in backtest.fold_checks.items()
            }
        )

    def plot(self) -> Chart:
        """Plot the squared error and CRPS at each horizon, for the model and every baseline.

        Returns
        -------
        matplotlib.figure.Figure
        """
        noun = self.model.data.split.timeline.noun
        return plots.scores(self.summary(), self._first.labels, f"Horizon, in {noun}s")

    def report(self) -> Report:
        """The skill at each horizon, and then the report of the shortest."""
        first = self._first.report()
        answer, sections = backtest_report.by_horizon(
            self.summary(), self._first.labels, self.plot()
        )
        return replace(first, answer=[answer, *first.answer], sections=[*sections, *first.sections])

    def tables(self) -> dict[str, pd.DataFrame]:
        """The CSV files of the output folder, by their names without the suffix."""
        tables = {horizon: backtest.tables() for horizon, backtest in self.by_horizon.items()}
        return {
            name: self._stacked({horizon: tables[horizon][name] for horizon in tables})
            for name in self._first.tables()
        }

    def results(self) -> dict[str, Any]:
        """The content of results.json. The shortest horizon leads, and `horizons` has each."""
        by_horizon = {str(h): backtest.results() for h, backtest in self.by_horizon.items()}
        of_all = {
            "converged": self.converged,
            "sampling_seconds": float(self.folds.sampling_seconds.sum()),
            "total_seconds": self.total_seconds,
            "max_rhat": float(self.folds.max_rhat.max()),
            "min_ess_bulk": float(self.folds.min_ess_bulk.min()),
            "checks": [asdict(check) for check in self.check().values()],
        }
        for results in by_horizon.values():
            for key in ("model", "seed", "total_seconds", "checks", "notes"):
                del results[key]
        return self._first.results() | of_all | {"horizons": by_horizon}

    def __repr__(self) -> str:
        return f"Backtest at several horizons\n{self.summary().round(3)}"

    @staticmethod
    def _joined(tables: Mapping[int, pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(tables, names=["horizon"])

    def _stacked(self, tables: Mapping[int, pd.DataFrame]) -> pd.DataFrame:
        return self._joined(tables).reset_index("horizon").reset_index(drop=True)
