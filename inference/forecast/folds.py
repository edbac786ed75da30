"""Runs a backtest: a model for each target and horizon, each fitted as a job."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from envbayes.data.core.errors import InputError, Problems, log
from envbayes.data.time.timeline import Label
from envbayes.inference.core.model import Model
from envbayes.inference.forecast.backtest import DIAGNOSTICS, Backtest, BacktestOptions, Fold
from envbayes.inference.forecast.fit import SCORES
from envbayes.inference.forecast.horizons import HorizonBacktest
from envbayes.inference.forecast.split import DEFAULT_LEAD, MIN_TIMES, Split
from envbayes.inference.jobs.cache import resume_jobs
from envbayes.inference.jobs.duration import warn_if_long
from envbayes.inference.jobs.executor import GRAPH_LOCK
from envbayes.inference.mcmc.settings import ALONE, Sampler

DEFAULT_FOLDS = 10
SECONDS_A_FOLD = 5.0  # beside its chains


def run_backtest(
    model: Model,
    options: BacktestOptions,
    sampler: Sampler,
    progressbar: bool,
    describe_folds: Callable[[pd.DataFrame], str],
) -> Backtest | HorizonBacktest:
    """Fit a `CountForecast` for each target. `describe_folds` adds a paragraph to the report."""
    started = time.perf_counter()
    split = model.data.split
    horizons = sorted(options.horizons or ())
    if horizons and split.options.hindcast:
        raise InputError("backtest.horizons: a hindcast has no origin to move. Remove one of them.")
    targets = options.targets or _default_targets(split, max(horizons, default=0))
    leads = [{"lead": DEFAULT_LEAD, "horizon": horizon} for horizon in horizons] or [{}]
    by_lead = [_fold_models(model, targets, lead) for lead in leads]
    models = [fold for folds in by_lead for fold in folds]
    notes = list(dict.fromkeys(note for fold in models for note in fold.notes))
    for note in notes:
        log.warning(note)
    seconds = np.mean([fold.seconds_a_chain(sampler) for fold in models]) * sampler.chains
    warn_if_long(float(seconds) + SECONDS_A_FOLD, len(models), sampler)

    # A fold has the run's own seed, so it is the very fit that its target alone would give.
    fit = partial(_fit_fold, sampler.arguments() | ALONE)
    title = f"Fitting {len(models)} folds"

    def keys(fold: Model) -> list[object]:
        return [fold.fingerprint()]

    results = iter(resume_jobs(fit, models, keys, sampler, title, progressbar))
    backtests = []
    for folds in by_lead:
        fitted = [Fold(*next(results)) for _ in folds]
        tested = folds[-1] if horizons else model
        backtests.append(Backtest(tested, fitted, sampler, notes, describe_folds))
        backtests[-1].total_seconds = time.perf_counter() - started
    if not horizons:
        return backtests[0]
    by_horizon = dict(zip(horizons, backtests, strict=True))
    return HorizonBacktest(by_horizon, time.perf_counter() - started)


def _default_targets(split: Split, horizon: int) -> tuple[Label, ...]:
    """The last surveys, as far as each has enough before its origin."""
    surveyed = split.surveyed

    def n_known(target: int) -> int:
        if horizon:
            return int((surveyed <= target - horizon * split.timeline.step).sum())
        return int(split.known(surveyed, target).sum())

    later = surveyed[len(surveyed) // 2 :][-DEFAULT_FOLDS:]
    ready = [target for target in later if n_known(target) >= MIN_TIMES]
    return tuple(split.timeline.labels(ready or later[-1:]))


def _fold_models(model: Model, targets: tuple[Label, ...], lead: dict[str, int]) -> list[Model]:
    """A model for each target. Building them all first finds bad input before any sampling."""
    split = model.data.split
    problems = Problems()
    models = {}
    for target in targets:
        with problems.gather(f"backtest.targets, {target}: "):
            if split.timeline.parse(target) not in split.surveyed:
                raise InputError("has no counts to score a forecast against. Leave it out.")
            fold = model.with_options(target=target, **lead)
            if np.isnan(fold.data.split.observed(fold.data.split.target)).all():
                raise InputError("has counts only at sites that were new then. Leave it out.")
            models[fold.data.split.target] = fold
    problems.raise_any()
    return [models[tick] for tick in sorted(models)]


def _fit_fold(sampler: dict[str, Any], model: Model) -> Fold:
    model = model.with_options()  # its graph and bases are freed with this copy
    model.notes, model.is_fold = [], True  # the backtest has shown the notes
    with GRAPH_LOCK:
        fit = model.fit(progressbar=False, **sampler)
    results = fit.results()
    summary = {key: results[key] for key in DIAGNOSTICS}
    summary |= {key: value for key, value in fit.headline().items() if key not in SCORES}
    checks = list(fit.check().values())
    tables = fit.scores(), fit.forecast(), fit.totals(), fit.pit()
    return Fold(summary, *tables, checks, fit.labels, fit._surveyed_total_draws())
