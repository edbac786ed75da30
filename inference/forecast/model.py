"""The base class of the models that forecast a survey's counts."""

from collections.abc import Iterable
from typing import Any

import pandas as pd
import xarray as xr

from envbayes.data.time.timeline import Label
from envbayes.inference.core.legacy import Model
from envbayes.inference.forecast.backtest import Backtest, BacktestOptions, run_backtest
from envbayes.inference.forecast.fit import ForecastFit
from envbayes.inference.forecast.split import ForecastOptions, Split


class CountForecast[OptionsT: ForecastOptions, FitT: ForecastFit](Model[OptionsT, FitT]):
    """A subclass's constructor sets `counts`, as `as_counts` returns them, and their `split`."""

    backtest_class = BacktestOptions

    counts: xr.DataArray
    split: Split

    @property
    def target(self) -> Label:
        return self.split.timeline.label(self.split.target)

    def backtest(
        self, targets: Iterable[Any] | None = None, *, progressbar: bool = True, **sampler: Any
    ) -> Backtest:
        """Fit again for each of `targets`, from that time's own past, and score the forecasts.

        By default they are the last ten surveys, or the later half of a short series. The other
        arguments are those of `fit`, and `cores` is how many fits run at once.
        """
        options = BacktestOptions.parse({"targets": targets}, "backtest")
        return run_backtest(self, options, self.sampler_from(sampler), progressbar)

    def backtest_finding(self, folds: pd.DataFrame) -> str:
        """What the model's own headline numbers, over the folds, add to a backtest's report."""
        return ""
