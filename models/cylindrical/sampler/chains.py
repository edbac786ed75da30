"""Samples the posterior, with chains that start from the EM estimate."""

import math
from typing import Any, cast

import numpy as np
import pymc as pm
import xarray as xr

from envbayes.data.core.errors import log
from envbayes.data.space.circular import TURN, centred
from envbayes.inference.core.estimators import Estimator
from envbayes.inference.core.model import Model
from envbayes.inference.core.prior_forms import margins
from envbayes.inference.core.priors import Prior
from envbayes.inference.core.support import log_density
from envbayes.inference.diagnostics.checks import Checks, convergence_checks
from envbayes.inference.diagnostics.summary import summarize
from envbayes.inference.mcmc.sampling import sample
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.potts.alignment import matching
from envbayes.inference.potts.em import Estimate
from envbayes.inference.steps.base import Sweeps
from envbayes.models.cylindrical.data.sites import CylindricalData
from envbayes.models.cylindrical.graph.priors import Priors, are_exchangeable, turn_start
from envbayes.models.cylindrical.options import (
    CLASS_PARAMETERS,
    CylindricalOptions,
    CylindricalSampler,
)
from envbayes.models.cylindrical.sampler.labels import LabelRecord, align
from envbayes.models.cylindrical.sampler.selection import read_estimate

MAX_LABELS = 50_000_000  # a byte each; beyond that, only some draws keep theirs
MAX_SWEEPS, MAX_WORK = 150, 500_000  # for a draw; the work is sweeps times sites
TARGET_ESS = 1200  # at the bare 400, one of so many R-hats would often fail

type Start = dict[str, np.ndarray]  # some variables' values, on their natural scale


class GibbsEstimator(Estimator[Model[CylindricalOptions, CylindricalData, Any]]):
    """Chains of the model's `steps`, whose classes are aligned to the EM estimate's.

    Unless the user set `sweeps` or `draws`, chains that fail the checks go on with more sweeps.
    Beside `posterior` and `sample_stats`, the group `labels` has each site's class at some draws.
    """

    def run(
        self,
        model: Model[CylindricalOptions, CylindricalData, Any],
        sampler: Sampler,
        progressbar: bool,
    ) -> xr.DataTree:
        graph, priors, n_sites = model.graph, model.priors, len(model.data.ids)
        start = starting_point(graph, priors, read_estimate(model.prepared))
        sweeps = cast(CylindricalSampler, sampler).sweeps
        step = Sweeps(graph.free_RVs, parts=model.steps(), sweeps=sweeps, model=graph)
        max_sweeps = min(MAX_SWEEPS, MAX_WORK // n_sites)
        if sampler.model_fields_set & {"sweeps", "draws"}:
            max_sweeps = step.sweeps

        starts = [start] * sampler.chains
        seconds = 0.0
        while True:
            idata, starts = _run_chains(
                graph, priors, step, starts, start["labels"], sampler, progressbar
            )
            posterior = idata["posterior"]
            seconds += posterior.attrs["sampling_time"]
            if 2 * step.sweeps > max_sweeps:
                break
            summary = summarize(posterior.to_dataset())
            if Checks(*convergence_checks(summary, xr.Dataset())).passed:
                break
            shortfall = TARGET_ESS / max(summary.ess_bulk.min(), 1)
            step.sweeps = min(round(step.sweeps * np.clip(shortfall, 2, 6)), max_sweeps)
            sampler = sampler.model_copy(update={"seed": (sampler.seed or 0) + 2**32})
            log.warning("The chains mix slowly, so they go on with %d sweeps a draw.", step.sweeps)
        posterior.attrs |= {"sampling_time": seconds, "sweeps": step.sweeps}
        idata["labels"] = idata["labels"].to_dataset().assign_coords(site=model.data.ids)
        return idata


def starting_point(graph: pm.Model, priors: Priors, estimate: Estimate) -> Start:
    """The estimate's classes, matched to the priors. What a prior rules out is left to PyMC."""
    n_classes = len(estimate.probabilities)
    values, logps = {}, {}  # each by (class of the priors, class of the estimate)
    for name in CLASS_PARAMETERS:
        class_priors = np.broadcast_to(margins(priors[name]), n_classes)
        estimates = np.tile(estimate.parameters[name], (n_classes, 1))
        if name == "location":
            lowest = np.broadcast_to(turn_start(priors[name]), n_classes)[:, None]
            estimates = (estimates - lowest) % TURN + lowest
        # A value at the very edge of its range would be infinite on the sampler's scale.
        values[name] = np.where(estimates == 0, 1e-6, estimates)
        logps[name] = np.array([*map(_affinity, class_priors, values[name])])

    classes = order = np.arange(n_classes)
    if not are_exchangeable(priors):
        tie_break = 1e-6 * np.eye(n_classes)
        order = matching(sum((logp.clip(-1e6, 1e6) for logp in logps.values()), tie_break))
    start = {"labels": np.argsort(order)[estimate.labels]}
    for name, logp in logps.items():
        if graph[name] in graph.free_RVs and np.isfinite(logp[classes, order]).all():
            start[name] = values[name][classes, order]
    return start


def _affinity(prior: Prior | float, estimates: np.ndarray) -> np.ndarray:
    """How well some estimates suit one class's prior, on the scale of a log density."""
    if not isinstance(prior, Prior):
        return -abs(estimates - prior) / estimates.std().clip(1e-9)
    return np.nan_to_num(log_density(prior, estimates), neginf=-np.inf)


def _run_chains(
    graph: pm.Model,
    priors: Priors,
    step: Sweeps,
    starts: list[Start],
    reference: np.ndarray,
    sampler: Sampler,
    progressbar: bool,
) -> tuple[xr.DataTree, list[Start]]:
    """One run's draws, aligned to the `reference` labels, and where each chain ended."""
    n_sites, n_classes = len(reference), len(graph.coords["class"])
    thin = math.ceil(n_sites * sampler.chains * sampler.draws / MAX_LABELS)
    free = [variable.name for variable in graph.free_RVs if variable.name != "labels"]
    idata = sample(
        graph,
        [step],
        starts,
        sampler,
        progressbar,
        traced=free + [variable.name for variable in graph.deterministics],
        summary=lambda chain: LabelRecord(reference, n_classes, thin),
    )
    posterior = idata["posterior"].to_dataset()
    overlaps = idata["record"]["overlaps"].to_numpy()
    labels = idata["record"]["labels"].to_numpy()

    ends = []
    for chain in range(sampler.chains):
        end = {name: posterior[name].to_numpy()[chain, -1] for name in free}
        ends.append(end | {"labels": labels[chain, -1].astype(np.int64)})

    if n_classes > 1:
        posterior["share"] = ("chain", "draw", "class"), overlaps.sum(axis=-2) / n_sites
        posterior.coords["class"] = list(graph.coords["class"])
    if are_exchangeable(priors):
        posterior = align(posterior, overlaps, labels, thin)
    if "location" in posterior:
        location = posterior["location"]
        posterior["location"] = location.copy(data=centred(location.to_numpy()))
    labels += 1
    coords = {"chain": posterior["chain"], "draw": posterior["draw"][::thin]}
    groups = {
        "posterior": posterior,
        "sample_stats": idata["sample_stats"].to_dataset()[["agreement"]],
        "labels": xr.Dataset({"class": (("chain", "draw", "site"), labels)}, coords),
    }
    return xr.DataTree.from_dict(groups), ends
