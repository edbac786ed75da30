"""Rolling-origin backtests: each target is forecast by a fit to its own past, and then scored."""

import time
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pydantic import Field

from envbayes.data.core.aliases import Aliased
from envbayes.data.core.errors import InputError, Problems, listing, log
from envbayes.data.core.settings import OneOrMore, Settings
from envbayes.data.time.timeline import Label, Timeline
from envbayes.inference.core.model import Model
from envbayes.inference.diagnostics.checks import Check, Checks
from envbayes.inference.diagnostics.summary import DEFAULT_PROB, interval
from envbayes.inference.forecast import backtest_report, plots
from envbayes.inference.forecast.fit import ALL_SITES, SCORES, whole_counts
from envbayes.inference.forecast.split import MIN_TIMES, Time
from envbayes.inference.jobs.cache import resume_jobs
from envbayes.inference.jobs.executor import GRAPH_LOCK
from envbayes.inference.mcmc.settings import ALONE, Sampler
from envbayes.inference.reporting.evaluation import over_folds
from envbayes.inference.reporting.figures import Chart
from envbayes.inference.reporting.report import Report

DEFAULT_FOLDS = 10
DIAGNOSTICS = ("converged", "max_rhat", "min_ess_bulk", "sampling_seconds")


class BacktestOptions(Settings):
    """Which surveys a backtest forecasts."""

    targets: OneOrMore[Time] | None = Field(None, examples=[[2008, 2009, 2010]])
    """The times to forecast. By default the last ten, or the later half of a short series."""

    def last_target(self, counts: xr.DataArray) -> Label:
        """The latest of the targets, or by default the last time that has counts."""
        if self.targets:
            return max(self.targets, key=str)
        times = counts.dropna("time", how="all").time.to_numpy()
        timeline = Timeline.of(times, survey_month=1)
        return timeline.label(timeline.ticks(times)[-1])


class Fold(NamedTuple):
    """What is kept of one fit. Its draws stay in the worker, but for those of the totals."""

    summary: dict[str, Any]
    scores: pd.DataFrame
    forecast: pd.DataFrame
    totals: pd.DataFrame
    pit: pd.DataFrame
    checks: list[Check]
    labels: dict[str, str]
    total_draws: np.ndarray  # (row of `totals` with an observed count, draw)


class Backtest(Aliased):
    """The forecasts of several past surveys and their scores, as `model.backtest` returns them.

    Attributes
    ----------
    scores
        MSPE, correlation, CRPS and coverage, by time and forecast (the model, or a baseline).
    forecasts, totals
        Every fold's `fit.forecast()` and `fit.totals()`.
    pit
        Every fold's `fit.pit()`.
    folds
        Each fit's convergence, and its model's headline numbers.
    """

    def __init__(
        self,
        model: Model,
        folds: list[Fold],
        sampler: Sampler,
        notes: list[str],
        describe_folds: Callable[[pd.DataFrame], str],
    ) -> None:
        self.model = model
        self.sampler = sampler
        self.notes = notes
        self.folds = pd.DataFrame([fold.summary for fold in folds]).set_index("target")
        self.folds = self.folds.rename_axis("time")
        by_time = {"keys": list(self.folds.index), "names": ["time"]}
        self.scores = pd.concat([fold.scores for fold in folds], **by_time)
        self.pit = pd.concat([fold.pit for fold in folds], **by_time)
        self.forecasts = pd.concat([fold.forecast for fold in folds], ignore_index=True)
        self.totals = pd.concat([fold.totals for fold in folds], ignore_index=True)
        self.labels = folds[0].labels
        self.total_seconds = 0.0
        self._finding = describe_folds(self.folds)
        self._checks = [fold.checks for fold in folds]
        self._total_draws = [fold.total_draws for fold in folds]

    @property
    def converged(self) -> bool:
        """Whether the sampler's checks passed in every fold."""
        return bool(self.folds.converged.all())

    def summary(self) -> pd.DataFrame:
        """Each forecast's scores, averaged over the times."""
        return self.scores.groupby("forecast", sort=False).mean()

    def total_coverage(self, prob: float = DEFAULT_PROB) -> dict[str, float]:
        """Measure how often the observed totals fell inside their intervals.

        Parameters
        ----------
        prob
            The probability inside the intervals.

        Returns
        -------
        dict
            The share for `all_sites` and, if there are any, for `regions`.
        """
        totals = self._observed_totals(prob)
        inside = totals.observed.between(totals.surveyed_lower, totals.surveyed_upper)
        kinds = np.where(totals.region == ALL_SITES, "all_sites", "regions")
        return inside.groupby(kinds).mean().to_dict()

    def check(self) -> Checks:
        """Each of the fits' checks, which passes if it did in every fold."""
        return over_folds(dict(zip(self.folds.index, self._checks, strict=True)))

    def plot(self) -> Chart:
        """Draw the main figure, which is that of `plot_scores`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self.plot_scores()

    def plot_scores(self) -> Chart:
        """Plot the squared error and CRPS at each time, for the model and every baseline.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.scores(self.scores, self.labels)

    def plot_pit(self, *, ax: Axes | None = None) -> Figure:
        """Plot the histogram of where counts fell in their forecasts, over all folds.

        Parameters
        ----------
        ax
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.pit(self.pit[self.model.name], ax)

    def plot_coverage(self) -> Chart:
        """Plot achieved against stated coverage at every level, and `coverage_95` at each time.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.coverage(self.pit, self.scores, self.labels)

    def plot_totals(self, *, prob: float = DEFAULT_PROB, ax: Axes | None = None) -> Figure:
        """Plot the forecast total at each time, with what was then counted.

        Parameters
        ----------
        prob
            The probability inside the intervals.
        ax
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
        """
        totals = self._observed_totals(prob)
        return plots.totals(totals[totals.region == ALL_SITES], prob, ax)

    def report(self) -> Report:
        """The skill and coverage in words, with their figures."""
        totals = self._observed_totals(DEFAULT_PROB)
        tables = backtest_report.BacktestTables(
            summary=self.summary(),
            scores=self.scores,
            pit=self.pit,
            totals=totals[totals.region == ALL_SITES],
            total_coverage=self.total_coverage(),
            labels=self.labels,
        )
        return backtest_report.build_report(self.model.data.split, tables, self._finding)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The CSV files of the output folder, by their names without the suffix."""
        return {
            "scores": self.scores.reset_index(),
            "forecast": whole_counts(self.forecasts),
            "totals": whole_counts(self.totals),
            "folds": self.folds.reset_index(),
        }

    def results(self) -> dict[str, Any]:
        """The content of results.json."""
        folds = self.folds
        scores = self.summary().T.to_dict()
        return {
            "model": self.model.name,
            "converged": self.converged,
            "sampling_seconds": float(folds.sampling_seconds.sum()),
            "total_seconds": self.total_seconds,
            "max_rhat": float(folds.max_rhat.max()),
            "min_ess_bulk": float(folds.min_ess_bulk.min()),
            "seed": self.sampler.seed,
            "targets": folds.index.tolist(),
            **scores.pop(self.model.name),
            "baselines": scores,
            "total_coverage_95": self.total_coverage(),
            **folds.drop(columns=list(DIAGNOSTICS)).mean().to_dict(),
            "checks": [asdict(check) for check in self.check().values()],
            "notes": self.notes,
        }

    def _observed_totals(self, prob: float) -> pd.DataFrame:
        """The rows of `totals` that have a count, with the surveyed intervals at `prob`."""
        ends = [interval(draws, prob, axis=1, method="inverted_cdf") for draws in self._total_draws]
        lower, upper = np.hstack(ends)
        totals = self.totals.dropna(subset="observed")
        return totals.assign(surveyed_lower=lower, surveyed_upper=upper)

    def __repr__(self) -> str:
        return f"Backtest of {listing(self.folds.index, 12)}\n{self.summary().round(3)}"


def run_backtest(
    model: Model,
    options: BacktestOptions,
    sampler: Sampler,
    progressbar: bool,
    describe_folds: Callable[[pd.DataFrame], str],
) -> Backtest:
    """Fit a `CountForecast` for each target. `describe_folds` adds a paragraph to the report."""
    started = time.perf_counter()
    models = _fold_models(model, options)
    notes = list(dict.fromkeys(note for fold in models for note in fold.notes))
    for note in notes:
        log.warning(note)
    # A fold has the run's own seed, so it is the very fit that its target alone would give.
    fit = partial(_fit_fold, dict(sampler) | ALONE)
    title = f"Fitting {len(models)} folds"
    results = resume_jobs(
        fit, models, lambda fold: [fold.fingerprint()], sampler, title, progressbar
    )
    folds = [Fold(*parts) for parts in results]
    backtest = Backtest(model, folds, sampler, notes, describe_folds)
    backtest.total_seconds = time.perf_counter() - started
    return backtest


def _fold_models(model: Model, options: BacktestOptions) -> list[Model]:
    """A model for each target. Building them all first finds bad input before any sampling."""
    split = model.data.split
    problems = Problems()
    models = {}
    targets = options.targets
    if targets is None:
        later = split.surveyed[len(split.surveyed) // 2 :][-DEFAULT_FOLDS:]
        ready = [t for t in later if split.known(split.surveyed, t).sum() >= MIN_TIMES]
        targets = tuple(split.timeline.labels(ready or later[-1:]))
    for target in targets:
        with problems.gather(f"backtest.targets, {target}: "):
            if split.timeline.parse(target) not in split.surveyed:
                raise InputError("has no counts to score a forecast against. Leave it out.")
            fold = model.with_options(target=target)
            if np.isnan(fold.data.split.observed(fold.data.split.target)).all():
                raise InputError("has counts only at sites that were new then. Leave it out.")
            models[fold.data.split.target] = fold
    problems.raise_any()
    return [models[tick] for tick in sorted(models)]


def _fit_fold(sampler: dict[str, Any], model: Model) -> Fold:
    model = model.with_options()  # its graph and bases are freed with this copy
    model.notes = []  # the backtest has shown them
    with GRAPH_LOCK:
        fit = model.fit(progressbar=False, **sampler)
    results = fit.results()
    summary = {key: results[key] for key in DIAGNOSTICS}
    summary |= {key: value for key, value in fit.headline().items() if key not in SCORES}
    checks = list(fit.check().values())
    tables = fit.scores(), fit.forecast(), fit.totals(), fit.pit()
    return Fold(summary, *tables, checks, fit.labels, fit._surveyed_total_draws())
