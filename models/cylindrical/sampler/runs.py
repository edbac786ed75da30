"""One run of the chains, with their classes aligned."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from envbayes.data.space.circular import TURN, centred, moments
from envbayes.inference.core.graphs import starting_point
from envbayes.inference.core.model import Model
from envbayes.inference.mcmc.sampling import sample
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.potts.alignment import matching
from envbayes.inference.steps.base import Point, Sweeps
from envbayes.models.cylindrical.data.density import mean_speed
from envbayes.models.cylindrical.data.sites import CylindricalData
from envbayes.models.cylindrical.graph.priors import are_exchangeable, turn_start
from envbayes.models.cylindrical.options import CLASS_PARAMETERS, SPATIAL, CylindricalOptions
from envbayes.models.cylindrical.sampler.labels import LabelRecord, align, reorder
from envbayes.models.cylindrical.sampler.starts import Start

MAX_LABELS = 50_000_000  # a byte each; beyond that, only some draws keep theirs

CylindricalModel = Model[CylindricalOptions, CylindricalData, Any]


@dataclass(frozen=True)
class Run:
    """The draws of some chains.

    Attributes
    ----------
    model
        What they sample.
    posterior, stats
        The groups `posterior` and `sample_stats`.
    labels
        (chain, kept, n_sites), from 0: those of every `thin`-th draw.
    """

    model: CylindricalModel
    posterior: xr.Dataset
    stats: xr.Dataset
    labels: np.ndarray
    thin: int

    @cached_property
    def probabilities(self) -> np.ndarray:
        """(chain, n_classes, n_sites): each chain's class probabilities."""
        return chain_probabilities(self.labels, range(len(self.model.coords["class"])))

    @cached_property
    def means(self) -> xr.Dataset:
        """Each chain's posterior means, as its one draw. A location's is circular."""
        means = self.posterior.mean("draw", keepdims=True)
        if "location" in means:
            chains = self.posterior["location"].to_numpy()
            means["location"][:, 0] = [moments(draws)[:, 0] for draws in chains]
        return means

    def chain_parameters(self, chain: int) -> dict[str, np.ndarray]:
        """One chain's mean of each parameter, or its fixed value."""
        values = {
            name: np.asarray(
                self.means[name][chain, 0] if name in self.means else self.model.priors[name], float
            )
            for name in (*CLASS_PARAMETERS, SPATIAL)
        }
        n_classes = self.probabilities.shape[1]
        return values | {name: np.resize(values[name], n_classes) for name in CLASS_PARAMETERS}

    def renumbered(self, leader: int) -> Self:
        """The run with the `leader` chain's classes from the slowest, and the others' matched."""
        if not are_exchangeable(self.model.priors):
            return self
        means, family = self.chain_parameters(leader), self.model.resolved_options.speed_family
        order = np.argsort(mean_speed(means["shape"], means["scale"], family), kind="stable")
        reference = self.probabilities[leader, order]
        orders = np.array([[matching(reference @ chain.T)] for chain in self.probabilities])
        orders = orders.repeat(self.posterior.sizes["draw"], axis=1)
        labels = self.labels.copy()
        posterior = reorder(self.posterior, orders, labels, self.thin)
        return replace(self, posterior=posterior, labels=labels)

    def halved_before(self, later: Self) -> Self:
        """Every other draw of this run, and then a `later` one. Both kept all of their labels."""

        def join(first: xr.Dataset, second: xr.Dataset) -> xr.Dataset:
            joined = xr.concat([first.isel(draw=slice(None, None, 2)), second], "draw")
            return joined.assign_coords(draw=np.arange(joined.sizes["draw"]))

        return replace(
            self,
            posterior=join(self.posterior, later.posterior),
            stats=join(self.stats, later.stats),
            labels=np.concatenate([self.labels[:, ::2], later.labels], axis=1),
        )

    def ends(self) -> list[Start]:
        """Where each chain was when it last kept its labels."""
        last = self.posterior.isel(draw=(self.labels.shape[1] - 1) * self.thin)
        return starts_at(self.model, last, self.labels[:, -1])

    def mean_point(self, chain: int) -> Point:
        """One chain's means and last labels, on the sampler's scale."""
        start = starts_at(self.model, self.means.isel(draw=0), self.labels[:, -1])[chain]
        return starting_point(self.model.graph, start)

    def groups(self) -> dict[str, xr.Dataset]:
        """The groups of a fit, where locations are centred and labels count from 1."""
        posterior = self.posterior.copy()
        if "location" in posterior:
            location = posterior["location"]
            posterior["location"] = location.copy(data=centred(location.to_numpy()))
        coords = {
            "chain": posterior["chain"],
            "draw": posterior["draw"][:: self.thin],
            "site": self.model.data.ids,
        }
        labels = xr.Dataset({"class": (("chain", "draw", "site"), self.labels + 1)}, coords)
        return {"posterior": posterior, "sample_stats": self.stats, "labels": labels}


def run_chains(
    model: CylindricalModel, step: Sweeps, starts: list[Start], sampler: Sampler, progressbar: bool
) -> Run:
    """Run a chain from each start. Its classes keep the numbers that they have there."""
    graph = model.graph
    n_sites, n_classes = len(model.data.ids), len(graph.coords["class"])
    thin = math.ceil(n_sites * sampler.chains * sampler.draws / MAX_LABELS)
    idata = sample(
        graph,
        [step],
        starts,
        sampler,
        progressbar,
        traced=_free_names(model) + [variable.name for variable in graph.deterministics],
        summary=lambda chain: LabelRecord(starts[chain.number]["labels"], n_classes, thin),
    )
    posterior = idata["posterior"].to_dataset()
    overlaps = idata["record"]["overlaps"].to_numpy()
    labels = idata["record"]["labels"].to_numpy()
    if n_classes > 1:
        posterior["share"] = ("chain", "draw", "class"), overlaps.sum(axis=-2) / n_sites
        posterior.coords["class"] = list(graph.coords["class"])
    if are_exchangeable(model.priors):
        posterior = align(posterior, overlaps, labels, thin)
    return Run(model, posterior, idata["sample_stats"].to_dataset()[["agreement"]], labels, thin)


def starts_at(model: CylindricalModel, draw: xr.Dataset, labels: np.ndarray) -> list[Start]:
    """A start for each chain, from one draw of the posterior and its (chain, n_sites) labels."""
    values = {name: draw[name].to_numpy() for name in _free_names(model)}
    if "location" in values:
        lowest = turn_start(model.priors["location"])
        values["location"] = (values["location"] - lowest) % TURN + lowest
    values["labels"] = labels.astype(np.int64)
    return [{name: array[chain] for name, array in values.items()} for chain in range(len(labels))]


def chain_probabilities(labels: np.ndarray, classes: range) -> np.ndarray:
    """(chain, n_classes, n_sites): the share of each chain's draws of `labels` in each class."""
    return np.array([[(chain == k).mean(axis=0) for k in classes] for chain in labels])


def _free_names(model: CylindricalModel) -> list[str]:
    return [variable.name for variable in model.graph.free_RVs if variable.name != "labels"]
