"""Leaves out sites. Each fold's basis functions and parameters are fitted without them."""

from __future__ import annotations

import time
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from envbayes.data.core.aliases import Aliased
from envbayes.data.core.errors import Problems, log
from envbayes.inference.diagnostics.checks import Check, Checks
from envbayes.inference.jobs.cache import resume_jobs
from envbayes.inference.mcmc.settings import ALONE, Sampler
from envbayes.inference.reporting.evaluation import over_folds
from envbayes.inference.reporting.figures import Chart
from envbayes.inference.reporting.report import Report
from envbayes.models.calibration import narrative, plots
from envbayes.models.calibration.prediction import scoring

if TYPE_CHECKING:
    from envbayes.models.calibration.model import Calibration

type Fold = tuple[pd.DataFrame, dict[str, Any], list[Check]]


class SiteBacktest(Aliased):
    """What `model.backtest` returns.

    Attributes
    ----------
    predictions
        Every reading, with its prediction and the baselines'.
    folds
        Each fit's size and convergence.
    """

    def __init__(self, model: Calibration, folds: list[Fold], sampler: Sampler) -> None:
        self.model, self.sampler, self.notes = model, sampler, model.notes
        rows, summaries, checks = zip(*folds, strict=True)
        self.folds = pd.DataFrame(summaries, pd.RangeIndex(1, len(folds) + 1, name="fold"))
        self.predictions = (
            pd.concat(rows, keys=self.folds.index).reset_index("fold").reset_index(drop=True)
        )
        self._checks = {f"fold {n}": one for n, one in enumerate(checks, 1)}
        self.total_seconds = 0.0

    def summary(self) -> pd.DataFrame:
        """The scores of the model and its baselines, over all readings."""
        return scoring.scores(self.predictions)

    def by_site(self) -> pd.DataFrame:
        return pd.concat(
            {site: scoring.scores(rows) for site, rows in self.predictions.groupby("site")},
            names=["site"],
        )

    def check(self) -> Checks:
        return Checks(*over_folds(self._checks).values(), *narrative.score_checks(self.summary()))

    def plot(self) -> Chart:
        """Draw the main figure, which is that of `plot_observed`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self.plot_observed()

    def plot_observed(self) -> Chart:
        """Plot the readings against the held-out predictions and the baselines.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.observed(self.predictions)

    def plot_sites(self) -> Chart:
        """Plot each site's error when it was left out, against that of the baselines.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.site_errors(self.predictions)

    def report(self) -> Report:
        return narrative.backtest_report(self)

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"scores": self.summary(), "site_scores": self.by_site(), "folds": self.folds}
        return {name: one.reset_index() for name, one in tables.items()} | {
            "predictions": self.predictions
        }

    def results(self) -> dict[str, Any]:
        return {
            "model": self.model.name,
            "converged": bool(self.folds.converged.all()),
            "sampling_seconds": float(self.folds.sampling_seconds.sum()),
            "total_seconds": self.total_seconds,
            "seed": self.sampler.seed,
            "n_folds": len(self.folds),
            **scoring.as_results(self.summary()),
            "checks": [asdict(check) for check in self.check().values()],
            "notes": self.notes,
        }

    def __repr__(self) -> str:
        return self.summary().round(3).to_string()


def run(model: Calibration, count: int | None, sampler: Sampler, progressbar: bool) -> SiteBacktest:
    started, folds = time.perf_counter(), scoring.assign_folds(model.sites, count, sampler.seed)
    jobs, problems = [folds == fold for fold in np.unique(folds)], Problems()
    for number, out in enumerate(jobs, 1):
        with problems.gather(f"fold {number}: "):
            model.without(out).sites.design("const", model.sites.table.isel(site=out))
    problems.raise_any()
    for note in model.notes:
        log.warning(note)
    fit, key = (
        partial(_fold, model.without(None), sampler.model_copy(update=ALONE)),
        model.fingerprint(),
    )
    found = resume_jobs(fit, jobs, lambda out: [key, out], sampler, "Folds", progressbar)
    backtest = SiteBacktest(model, found, sampler)
    backtest.total_seconds = time.perf_counter() - started
    return backtest


def _fold(model: Calibration, sampler: Sampler, out: np.ndarray) -> Fold:
    rest = model.without(out)
    fit = rest.fit_class(rest, rest.draw(sampler, False), sampler)
    moments = fit.moments(model.sites.table.isel(site=out), model.times, model.outputs[..., out])
    summary = {
        "n_sites_out": int(out.sum()),
        "n_basis": len(rest.basis.names) - 1,
        "converged": fit.converged,
        "sampling_seconds": fit.sampling_seconds,
    }
    return scoring.held_out(model, out, moments), summary, fit._convergence
