"""Runs the chains from the EM estimate, and aligns their classes."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from envbayes.data.core.errors import log
from envbayes.data.space.circular import TURN, centred
from envbayes.inference.core.priors import Prior, element_priors
from envbayes.inference.core.support import log_density
from envbayes.inference.diagnostics.checks import Checks, convergence_checks
from envbayes.inference.diagnostics.summary import summarize
from envbayes.inference.mcmc.sampling import sample
from envbayes.inference.potts.alignment import matching
from envbayes.inference.potts.em import Estimate
from envbayes.models.cylindrical.data.sites import Sites
from envbayes.models.cylindrical.graph.distribution import NAMES
from envbayes.models.cylindrical.graph.priors import Priors, exchangeable, window
from envbayes.models.cylindrical.options import CylindricalSampler
from envbayes.models.cylindrical.sampler.steps import CylindricalGibbs

MAX_LABELS = 50_000_000  # a byte each; beyond that, only some draws keep theirs
MAX_SWEEPS, MAX_WORK = 150, 500_000  # for a draw; the work is sweeps times sites
TARGET_ESS = 1200  # at the bare 400, one of so many R-hats would fail by chance


def draw(
    graph: pm.Model,
    sites: Sites,
    priors: Priors,
    estimate: Estimate,
    sampler: CylindricalSampler,
    progressbar: bool,
) -> xr.DataTree:
    """Sample the posterior from the EM estimate.

    Unless the user set their length, chains that fail the checks go on with more sweeps.

    Parameters
    ----------
    graph, sites, priors
        The model, its data, and the priors that it was built with.
    estimate
        Where the chains start. Its labels are the reference to which classes are aligned.
    sampler
        The seed, the number and length of the chains, and where they run.
    progressbar
        Whether to show progress.

    Returns
    -------
    xarray.DataTree
        `posterior`, `sample_stats`, and `labels`, which has each site's class at some draws.
    """
    start, n_sites = starting_point(graph, priors, estimate), len(sites.ids)
    step = CylindricalGibbs(
        graph.free_RVs,
        data=sites.emission,
        reference=start["labels"],
        window=window(priors["location"]),
        sweeps=sampler.sweeps,
        thin=-(-n_sites * sampler.chains * sampler.draws // MAX_LABELS),
        model=graph,
    )
    fixed = not sampler.model_fields_set.isdisjoint({"sweeps", "draws"})
    max_sweeps = 0 if fixed else min(MAX_SWEEPS, MAX_WORK // n_sites)
    starts, seconds = [start] * sampler.chains, 0.0
    while True:
        idata, starts = _run(graph, step, starts, sampler, exchangeable(priors), progressbar)
        posterior = idata["posterior"]
        seconds += posterior.attrs["sampling_time"]
        summary = summarize(posterior.to_dataset())
        if 2 * step.sweeps > max_sweeps or Checks(*convergence_checks(summary, xr.Dataset())):
            break
        shortfall = TARGET_ESS / max(summary.ess_bulk.min(), 1)
        step.sweeps = min(round(step.sweeps * np.clip(shortfall, 2, 6)), max_sweeps)
        sampler = sampler.model_copy(update={"seed": (sampler.seed or 0) + 2**32})
        log.warning("The chains mix slowly, so they go on with %d sweeps a draw.", step.sweeps)
    posterior.attrs |= {"sampling_time": seconds, "sweeps": step.sweeps}
    idata["labels"] = idata["labels"].to_dataset().assign_coords(site=sites.ids)
    return idata


def _run(
    graph: pm.Model,
    step: CylindricalGibbs,
    starts: list[dict[str, Any]],
    sampler: CylindricalSampler,
    aligned: bool,
    progressbar: bool,
) -> tuple[xr.DataTree, list[dict[str, Any]]]:
    """The draws, and where each chain ended."""
    free = [variable.name for variable in graph.free_RVs if variable.name != "labels"]
    traced = free + [variable.name for variable in graph.deterministics]
    idata = sample(graph, [step], starts, sampler, progressbar, traced=traced)
    stats, posterior = idata["sample_stats"].to_dataset(), idata["posterior"].to_dataset()
    overlaps, labels = _unpacked(stats["overlap"]), _unpacked(stats["labels"][:, :: step.thin])
    ends = [
        {name: posterior[name].to_numpy()[chain, -1] for name in free}
        | {"labels": kept[-1].astype(np.int64)}
        for chain, kept in enumerate(labels)
    ]
    if overlaps.shape[-1] > 1:
        posterior["share"] = ("chain", "draw", "class"), overlaps.sum(axis=-2) / labels.shape[-1]
        posterior.coords["class"] = list(graph.coords["class"])
    if aligned:
        posterior = align(posterior, overlaps, labels, step.thin)
    if "location" in posterior:
        posterior["location"] = posterior["location"].copy(
            data=centred(posterior["location"].values)
        )
    labels += 1
    at = {"chain": posterior["chain"], "draw": posterior["draw"][:: step.thin]}
    groups = {
        "posterior": posterior,
        "sample_stats": stats[["agreement"]],
        "labels": xr.Dataset({"class": ((*at, "site"), labels)}, at),
    }
    return xr.DataTree.from_dict(groups), ends


def align(posterior: xr.Dataset, overlaps: np.ndarray, labels: np.ndarray, thin: int) -> xr.Dataset:
    """Give each draw's classes the numbers of those that they overlap most. `labels` is changed."""
    orders = np.array([[matching(overlap) for overlap in chain] for chain in overlaps])
    for chain, kept in zip(labels, orders[:, ::thin], strict=True):
        for field, order in zip(chain, kept, strict=True):
            field[:] = np.argsort(order)[field]
    return posterior.assign(
        {
            name: values.copy(data=np.take_along_axis(values.to_numpy(), orders, axis=-1))
            for name, values in posterior.data_vars.items()
            if "class" in values.dims
        }
    )


def starting_point(graph: pm.Model, priors: Priors, estimate: Estimate) -> dict[str, Any]:
    """The estimate's classes, matched to the priors. What a prior rules out is left to PyMC."""
    n_classes = len(estimate.probabilities)
    values, logps = {}, {}  # each by (class of the priors, class of the estimate)
    for name in NAMES:
        prior, found = priors[name], np.tile(estimate.parameters[name], (n_classes, 1))
        if name == "location":
            first = np.broadcast_to(window(prior), n_classes)[:, None]
            found = (found - first) % TURN + first
        if isinstance(prior, Prior) and graph[name] in graph.free_RVs:
            parts = element_priors(name, prior, range(n_classes)).values()
            # A value at the very edge of its range would be infinite on the sampler's scale.
            values[name] = found + 1e-6 * (found == 0)
            logps[name] = np.array([*map(log_density, parts, values[name])])
    classes = order = np.arange(n_classes)
    if not exchangeable(priors):
        order = matching(
            sum((logp.clip(-1e6, 1e6) for logp in logps.values()), 1e-6 * np.eye(n_classes))
        )
    start = {"labels": np.argsort(order)[estimate.labels]}
    for name, logp in logps.items():
        if np.isfinite(logp[classes, order]).all():
            start[name] = values[name][classes, order]
    return start


def _unpacked(stats: xr.DataArray) -> np.ndarray:
    return np.array([[stat.values for stat in chain] for chain in stats.to_numpy()])
