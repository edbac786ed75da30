"""The parametric bootstrap of a mean-field estimate."""

from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from envbayes.inference.core.graphs import digest
from envbayes.inference.jobs.cache import resume_jobs
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.potts import kernels
from envbayes.inference.potts.alignment import matching, overlap
from envbayes.inference.potts.distribution import BURN_IN, random_field
from envbayes.inference.potts.em import MIN_CLASS, Estimate, HiddenField, Parameters

JOB_SIZE = 10  # refits
N_TRIALS = 20  # fields drawn to see whether they hold every class


@dataclass(frozen=True)
class Bootstrap:
    """Refits to simulated data, with their classes aligned to the estimate's.

    Attributes
    ----------
    parameters : dict of str to numpy.ndarray
        The classes' parameters, with the refits along the first axis.
    spatial : numpy.ndarray
        (n_refits,): the dependence.
    n_lost : int
        The number of further refits that turned spurious or did not converge, and are left out.
    conditional : bool
        Whether the labels were drawn given the data. They are if a field with the estimated
        dependence seldom holds every class.
    """

    parameters: Parameters
    spatial: np.ndarray
    n_lost: int
    conditional: bool


def bootstrap(
    hidden: HiddenField, estimate: Estimate, n_replicates: int, sampler: Sampler, progressbar: bool
) -> Bootstrap:
    """Simulate data from an estimate, and refit each set by EM.

    Parameters
    ----------
    hidden
        The model that was estimated.
    estimate
        What to simulate from, and where each refit starts.
    n_replicates
        The number of data sets.
    sampler
        The seed, where the jobs run, and where finished ones are kept.
    progressbar
        Whether to show progress.

    Returns
    -------
    Bootstrap
        The refits that converged.
    """
    trial_seed, *seeds = np.random.SeedSequence(sampler.seed).spawn(n_replicates + 1)
    conditional = not _holds_its_classes(hidden, estimate, np.random.default_rng(trial_seed))
    jobs = [seeds[first : first + JOB_SIZE] for first in range(0, n_replicates, JOB_SIZE)]
    refit = partial(_refit, hidden, estimate, conditional)
    # The estimate's probabilities stand for the data, which they depend on at every site.
    key = digest(
        hidden.field.pairs, estimate.probabilities, estimate.spatial, *estimate.parameters.values()
    )

    def keys(job: list[np.random.SeedSequence]) -> list[object]:
        return [key, *(seed.spawn_key for seed in job)]

    finished = resume_jobs(refit, jobs, keys, sampler, "Bootstrap", progressbar)
    kept = [result for job in finished for result in job]
    parameters = {
        name: np.reshape([values[name] for values, _ in kept], (len(kept), *np.shape(value)))
        for name, value in estimate.parameters.items()
    }
    spatial = np.array([spatial for _, spatial in kept])
    return Bootstrap(parameters, spatial, n_replicates - len(kept), conditional)


def simulate_labels(
    hidden: HiddenField, estimate: Estimate, conditional: bool, rng: np.random.Generator
) -> np.ndarray:
    """Draw (n_sites,) labels from the estimated field, given the data if `conditional`."""
    if not conditional:
        n_classes, n_sites = estimate.probabilities.shape
        return random_field(hidden.field.pairs, n_sites, n_classes, estimate.spatial, rng)
    labels, densities = estimate.labels, hidden.emission.log_densities(estimate.parameters)
    for share in rng.random(BURN_IN // 4):
        seed = kernels.seed_from(rng)
        kernels.swendsen_wang(hidden.field, labels, densities, estimate.spatial, share, seed)
    return labels


def _holds_its_classes(hidden: HiddenField, estimate: Estimate, rng: np.random.Generator) -> bool:
    """Whether a typical field drawn at the estimate has enough sites in every class.

    Above its critical dependence a field is nearly all one class, unlike the map behind it.
    """
    observed, n_classes = hidden.emission.observed, len(estimate.probabilities)
    fields = (simulate_labels(hidden, estimate, False, rng) for _ in range(N_TRIALS))
    smallest = [np.bincount(labels[observed], minlength=n_classes).min() for labels in fields]
    return bool(np.median(smallest) >= MIN_CLASS)


def _refit(
    hidden: HiddenField, estimate: Estimate, conditional: bool, seeds: list[np.random.SeedSequence]
) -> list[tuple[Parameters, float]]:
    """The parameters and dependence of each seed's refit, for those that converge."""
    kept, replicate, n_classes = [], copy(hidden), len(estimate.probabilities)
    uniform = np.full_like(estimate.probabilities, 1 / n_classes)
    for rng in map(np.random.default_rng, seeds):
        labels = simulate_labels(hidden, estimate, conditional, rng)
        replicate.emission = hidden.emission.simulate(estimate.parameters, labels, rng)
        refit = replicate.run(Estimate(estimate.parameters, estimate.spatial, uniform))
        order = matching(overlap(labels, refit.labels, n_classes))
        if (order != np.arange(n_classes)).any():
            # Refitting to the reordered classes needs no knowledge of the parameters' layout.
            start = replicate.start(refit.probabilities[order], estimate.parameters)
            refit = replicate.run(replace(start, spatial=refit.spatial))
        if refit.converged and not refit.spurious:
            kept.append((refit.parameters, refit.spatial))
    return kept
