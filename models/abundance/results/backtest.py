"""Leaves out blocks of the map. Each fold's parameters are fitted without them."""

import copy
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from envbayes.data.core.errors import InputError, Problems, listing, log
from envbayes.inference.diagnostics.checks import Check, Checks
from envbayes.inference.jobs.cache import resume_jobs
from envbayes.inference.mcmc.settings import ALONE, Sampler
from envbayes.inference.reporting.evaluation import over_folds
from envbayes.inference.reporting.report import Report
from envbayes.models.abundance.data.responses import check_informative
from envbayes.models.abundance.narrative.backtest import backtest_report, score_checks
from envbayes.models.abundance.options import BlockOptions
from envbayes.models.abundance.plots import charts
from envbayes.models.abundance.prediction import scoring
from envbayes.models.abundance.sampler.estimators import AbundanceModel

# A fold's held-out points, its row of `folds`, and its fit's checks of convergence.
type Fold = tuple[pd.DataFrame, dict[str, Any], list[Check]]

HELD_OUT_RNG = 5  # a purpose of a fit's `rng`


class BlockBacktest:
    """What `Abundance.backtest` returns.

    Attributes
    ----------
    predictions
        Every point that was scored, with its `block` and `fold`, what was `observed`, and the
        `mean`, 95% interval and `crps` of its prediction. The plain expansion's start `plain_`.
    folds
        Each fit's size and convergence.
    block_size
        A block's side.
    """

    def __init__(
        self,
        model: AbundanceModel,
        points: pd.DataFrame,
        folds: Sequence[Fold],
        block_size: float,
        sampler: Sampler,
        notes: list[str],
    ) -> None:
        self.model, self.block_size, self.sampler, self.notes = model, block_size, sampler, notes
        rows, summaries, checks = zip(*folds, strict=True)
        self.folds = pd.DataFrame(summaries, pd.RangeIndex(1, len(folds) + 1, name="fold"))
        scored = pd.concat([table for table in rows if len(table)]).set_index("index")
        self.predictions = points.join(scored, how="inner").reset_index(drop=True)
        self._checks = {f"fold {number}": fold for number, fold in enumerate(checks, 1)}
        self.total_seconds = 0.0

    def summary(self) -> pd.DataFrame:
        """Score the model and the plain expansion, over all the points.

        Returns
        -------
        pandas.DataFrame
            The points' `crps`, `rmse` and `coverage_95`; `block_rmse`, that of the sums over each
            block and time; and `total_ratio`, the sum predicted over the sum observed.
        """
        return scoring.scores(self.predictions)

    def check(self) -> Checks:
        """Check every fold's convergence, and the predictions' coverage, skill and sum."""
        return Checks(*over_folds(self._checks).values(), *score_checks(self.predictions))

    def plot(self) -> Figure:
        """Plot what each block held at each time against both predictions of it.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return charts.block_sums(self.predictions)

    def report(self) -> Report:
        """The answer in words, with its figures and tables."""
        return backtest_report(self.model.data, self.predictions, self.block_size)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The CSV files of the output folder, by their names without the suffix."""
        tables = {"scores": self.summary().reset_index(), "folds": self.folds.reset_index()}
        return tables | {"predictions": self.predictions}

    def results(self) -> dict[str, Any]:
        """The content of results.json: the scores, checks and notes."""
        rows = self.summary().to_dict("index")
        return {
            "model": self.model.name,
            "converged": bool(self.folds.converged.all()),
            "sampling_seconds": float(self.folds.sampling_seconds.sum()),
            "total_seconds": self.total_seconds,
            "seed": self.sampler.seed,
            "family": self.model.data.family.name,
            "n_folds": len(self.folds),
            "n_blocks": self.predictions.block.nunique(),
            "block_size": self.block_size,
            **rows.pop(scoring.MODEL),
            "baselines": rows,
            "checks": [asdict(check) for check in self.check().values()],
            "notes": self.notes,
        }

    def __repr__(self) -> str:
        return self.summary().round(3).to_string()


def run_backtest(
    model: AbundanceModel, options: BlockOptions, keywords: Mapping[str, Any], progressbar: bool
) -> BlockBacktest:
    """Check every fold, and then fit those that the sampler's `store` lacks."""
    started = time.perf_counter()
    data, survey, sampler = model.data, model.data.survey, model.sampler_from(keywords)
    blocks, folds, side = scoring.assign_blocks(
        data, options.folds, options.block_size, sampler.seed
    )
    masks = [folds == fold for fold in range(1, options.folds + 1)]
    problems = Problems()
    for number, out in enumerate(masks, 1):
        try:
            check_informative(survey.response[~out], "", survey.unit, data.family.name)
        except InputError:
            problems.add(
                f"backtest: without fold {number}, the rest of the survey is all zeros, or has "
                "none, or is too small to fit. Lower `block_size`, or raise `folds`."
            )
    problems.raise_any()
    notes = model.notes + _unscored_notes(model, masks)
    for note in notes:
        log.warning(note)

    whole = _without_points(model, np.zeros(len(survey), bool))  # it has no graph to send to a job
    fit_fold, key = partial(_fit_fold, whole, sampler.model_copy(update=ALONE)), model.fingerprint()
    results = resume_jobs(fit_fold, masks, lambda out: [key, out], sampler, "Folds", progressbar)
    points = pd.DataFrame({survey.unit: survey.ids, "block": blocks, "fold": folds})
    if survey.times:
        points["time"] = np.array(survey.times)[survey.time_index]
    points[survey.axes] = survey.positions
    backtest = BlockBacktest(model, points, results, side, sampler, notes)
    backtest.total_seconds = time.perf_counter() - started
    return backtest


def _unscored_notes(model: AbundanceModel, masks: Sequence[np.ndarray]) -> list[str]:
    survey = model.data.survey
    scored = np.any([scoring.predictable(model.data, out) for out in masks], axis=0)
    if not scored.any():
        raise InputError(
            "backtest: each fold has times or categories of its own, so no point can be predicted "
            "from the others. Lower `block_size`."
        )
    if scored.all():
        return []
    return [
        f"{(~scored).sum():,} {survey.unit}s have a time or a category that only their own fold "
        f"has, and are not scored: {listing(np.sort(survey.ids[~scored]))}."
    ]


def _without_points(model: AbundanceModel, left_out: np.ndarray) -> AbundanceModel:
    """The model of the rest of the survey, with the same bases and priors but its own level."""
    fold = copy.copy(model)
    fold.prepared, fold.priors = model.prepared, model.priors
    fold.data = model.data.subset(~left_out)
    for cached in ("graph", "laplaces", "centres"):
        vars(fold).pop(cached, None)
    fold.inherit(model)
    return fold


def _fit_fold(model: AbundanceModel, sampler: Sampler, out: np.ndarray) -> Fold:
    rest, scored = _without_points(model, out), scoring.predictable(model.data, out)
    with threadpool_limits(1):
        fit = rest.run(sampler, False)
        rows = pd.DataFrame()
        if scored.any():
            rows = scoring.held_out(model.data, fit._draws, scored, fit.rng(HELD_OUT_RNG))
    summary = {
        "n_points_out": int(out.sum()),
        "converged": fit.converged,
        "sampling_seconds": fit.sampling_seconds,
    }
    return rows.reset_index(), summary, fit._convergence
