"""Leaves out sites. Each fold's basis functions and parameters are fitted without them."""

import time
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from envbayes.data.core.aliases import Aliased
from envbayes.data.core.errors import Problems, log
from envbayes.inference.diagnostics.checks import Check, Checks
from envbayes.inference.jobs.cache import resume_jobs
from envbayes.inference.mcmc.settings import ALONE, Sampler
from envbayes.inference.reporting.evaluation import over_folds
from envbayes.inference.reporting.report import Report
from envbayes.models.calibration import narrative, plots
from envbayes.models.calibration.options import CONSTANT
from envbayes.models.calibration.prediction import checks, scoring
from envbayes.models.calibration.results.result import HELD_OUT_MEANS, CalibrationModel


class Fold(NamedTuple):
    """What one fit without some sites gives."""

    readings: pd.DataFrame
    means: pd.DataFrame | None
    summary: dict[str, Any]  # its row of `folds`
    convergence: list[Check]


class SiteBacktest(Aliased):
    """What `model.backtest` returns.

    Attributes
    ----------
    predictions
        Every reading, with its prediction and the baselines'. Only the ends of the 95% intervals
        are stored, so there is no `prob`.
    means
        Under the option `means`, each site's mean in each period, with its prediction. Else None.
    folds
        Each fit's size and convergence.
    """

    def __init__(self, model: CalibrationModel, folds: Sequence[Fold], sampler: Sampler) -> None:
        self.model = model
        self.sampler = sampler
        self.notes = model.notes
        rows, means, summaries, convergence = zip(*folds, strict=True)
        self.folds = pd.DataFrame(summaries, pd.RangeIndex(1, len(folds) + 1, name="fold"))
        self.predictions = self._by_fold(rows)
        self.means = self._by_fold(means) if model.data.options.means else None
        self._checks = {f"fold {number}": fold for number, fold in enumerate(convergence, 1)}
        self.total_seconds = 0.0

    def summary(self) -> pd.DataFrame:
        """The scores of the model and its baselines, over all readings."""
        return scoring.scores(self.predictions)

    def by_site(self) -> pd.DataFrame:
        """The scores of `summary` at each site."""
        return pd.concat(
            {site: scoring.scores(rows) for site, rows in self.predictions.groupby("site")},
            names=["site"],
        )

    def check(self) -> Checks:
        """Check every fold's convergence, and the predictions' coverage, skill and errors."""
        held_out = checks.held_out_checks(self.model.data, self.predictions, self.means)
        return Checks(*over_folds(self._checks).values(), *held_out)

    def plot(self) -> Figure:
        """Draw the main figure, which is that of `plot_observed`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self.plot_observed()

    def plot_observed(self) -> Figure:
        """Plot the readings against the held-out predictions and the baselines.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.observed(self.predictions)

    def plot_sites(self) -> Figure:
        """Plot each site's error when it was left out, against that of the baselines.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.site_errors(self.predictions)

    def report(self) -> Report:
        """The answer in words, with its figures and tables."""
        report = narrative.backtest_report(
            self.model.data,
            self.summary(),
            len(self.folds),
            self.plot_observed(),
            self.plot_sites(),
        )
        return narrative.with_means(report, self.model.data, self.means)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The CSV files of the output folder, by their names without the suffix."""
        tables = {"scores": self.summary(), "site_scores": self.by_site(), "folds": self.folds}
        tables = {name: table.reset_index() for name, table in tables.items()}
        if self.means is not None:
            tables["means"] = self.means
        return tables | {"predictions": self.predictions}

    def results(self) -> dict[str, Any]:
        """The content of results.json: the scores, checks and notes."""
        data, means = self.model.data, {}
        if self.means is not None:
            means["means"] = scoring.mean_results(self.means, data.options.means)
        return {
            "model": self.model.name,
            "converged": bool(self.folds.converged.all()),
            "sampling_seconds": float(self.folds.sampling_seconds.sum()),
            "total_seconds": self.total_seconds,
            "seed": self.sampler.seed,
            "n_folds": len(self.folds),
            "persistence": data.persistent,
            **scoring.as_results(self.summary()),
            **means,
            "checks": [asdict(check) for check in self.check().values()],
            "notes": self.notes,
        }

    def __repr__(self) -> str:
        return self.summary().round(3).to_string()

    def _by_fold(self, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(tables, keys=self.folds.index).reset_index("fold").reset_index(drop=True)


def run_backtest(
    model: CalibrationModel, n_folds: int | None, sampler: Sampler, progressbar: bool
) -> SiteBacktest:
    """Check every fold, and then fit those that the sampler's `store` lacks."""
    started = time.perf_counter()
    data = model.data
    folds = scoring.assign_folds(data.sites, n_folds, sampler.seed)
    masks = [folds == fold for fold in np.unique(folds)]
    problems = Problems()
    for number, out in enumerate(masks, 1):
        with problems.gather(f"fold {number}: "):
            rest = _with_table(model, data.fitted.isel(site=~out))
            rest.data.sites.design(CONSTANT, data.sites.table.isel(site=out))
    problems.raise_any()
    for note in model.notes:
        log.warning(note)
    fit_fold = partial(_fit_fold, _with_table(model, data.fitted), sampler.model_copy(update=ALONE))
    key = model.fingerprint()
    results = resume_jobs(fit_fold, masks, lambda out: [key, out], sampler, "Folds", progressbar)
    backtest = SiteBacktest(model, results, sampler)
    backtest.total_seconds = time.perf_counter() - started
    return backtest


def _with_table(model: CalibrationModel, table: xr.Dataset) -> CalibrationModel:
    """The model of part of its table, without the grid and raw inputs that a job does not need."""
    data = model.data
    return model.with_options(
        observations=table, sites=None, trends=data.trends, grid=None, persistence=data.persistent
    )


def _fit_fold(model: CalibrationModel, sampler: Sampler, out: np.ndarray) -> Fold:
    data = model.data
    rest = _with_table(model, data.fitted.isel(site=~out))
    fit = rest.run(sampler, False)
    predictor = fit.predictor
    means = None
    if period := data.options.means:
        rng = fit.rng(HELD_OUT_MEANS, int(out.argmax()))
        means = scoring.held_out_means(data, out, predictor, period, rng)
    summary = {
        "n_sites_out": int(out.sum()),
        "n_basis": predictor.basis.n_functions,
        "converged": fit.converged,
        "sampling_seconds": fit.sampling_seconds,
    }
    return Fold(scoring.held_out(data, out, predictor), means, summary, fit._convergence)
