"""The parametric bootstrap of a mean-field estimate."""

from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from envbayes.inference.core.graphs import digest
from envbayes.inference.jobs.cache import resume_jobs
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.potts import kernels
from envbayes.inference.potts.alignment import matching, overlap
from envbayes.inference.potts.distribution import BURN_IN, random_field
from envbayes.inference.potts.em import MIN_CLASS, Estimate, HiddenField, Parameters

JOB_SIZE = 10
N_TRIALS = 20


@dataclass(frozen=True)
class Bootstrap:
    """Refits to simulated data, along the first axis, with their classes aligned.

    `n_lost` more turned spurious or did not settle. If the estimated field seldom holds every
    class, labels are drawn given the data instead, and `conditional` is true.
    """

    parameters: Parameters
    spatial: np.ndarray
    n_lost: int
    conditional: bool


def bootstrap(
    hidden: HiddenField, estimate: Estimate, n_replicates: int, sampler: Sampler, progressbar: bool
) -> Bootstrap:
    trial, *seeds = np.random.SeedSequence(sampler.seed).spawn(n_replicates + 1)
    conditional = not _holds_its_classes(hidden, estimate, np.random.default_rng(trial))
    jobs = [seeds[first : first + JOB_SIZE] for first in range(0, n_replicates, JOB_SIZE)]
    refit = partial(_refit, hidden, estimate, conditional)
    # The estimate's probabilities stand for the data, which they depend on at every site.
    key = digest(
        hidden.field.pairs, estimate.probabilities, estimate.spatial, *estimate.parameters.values()
    )

    def keys(job: list[np.random.SeedSequence]) -> list[Any]:
        return [key, *(one.spawn_key for one in job)]

    found = resume_jobs(refit, jobs, keys, sampler, "Bootstrap", progressbar)
    kept = [one for job in found for one in job]
    parameters = {
        name: np.reshape([one[name] for one, _ in kept], (len(kept), *np.shape(value)))
        for name, value in estimate.parameters.items()
    }
    spatial = np.array([spatial for _, spatial in kept])
    return Bootstrap(parameters, spatial, n_replicates - len(kept), conditional)


def simulate_labels(
    hidden: HiddenField, estimate: Estimate, conditional: bool, rng: np.random.Generator
) -> np.ndarray:
    if not conditional:
        n_classes, n_sites = estimate.probabilities.shape
        return random_field(hidden.field.pairs, n_sites, n_classes, estimate.spatial, rng)
    labels, densities = estimate.labels, hidden.emission.log_densities(estimate.parameters)
    for share in rng.random(BURN_IN // 4):
        seed = kernels.seed_from(rng)
        kernels.swendsen_wang(hidden.field, labels, densities, estimate.spatial, share, seed)
    return labels


def _holds_its_classes(hidden: HiddenField, estimate: Estimate, rng: np.random.Generator) -> bool:
    """Above its critical dependence a field is nearly all one class, unlike the map behind it."""
    observed, n_classes = hidden.emission.observed, len(estimate.probabilities)
    fields = (simulate_labels(hidden, estimate, False, rng) for _ in range(N_TRIALS))
    smallest = [np.bincount(labels[observed], minlength=n_classes).min() for labels in fields]
    return bool(np.median(smallest) >= MIN_CLASS)


def _refit(
    hidden: HiddenField, estimate: Estimate, conditional: bool, seeds: list[np.random.SeedSequence]
) -> list[tuple[Parameters, float]]:
    kept, again, n_classes = [], copy(hidden), len(estimate.probabilities)
    even = np.full_like(estimate.probabilities, 1 / n_classes)
    for rng in map(np.random.default_rng, seeds):
        labels = simulate_labels(hidden, estimate, conditional, rng)
        again.emission = hidden.emission.simulate(estimate.parameters, labels, rng)
        found = again.run(Estimate(estimate.parameters, estimate.spatial, even))
        order = matching(overlap(labels, found.labels, n_classes))
        if (order != np.arange(n_classes)).any():
            # Refitting to the reordered classes needs no knowledge of the parameters' layout.
            start = again.start(found.probabilities[order], estimate.parameters)
            found = again.run(replace(start, spatial=found.spatial))
        if found.converged and not found.spurious:
            kept.append((found.parameters, found.spatial))
    return kept
