"""Scores each number of classes by how well it predicts blocks of the map that are left out.

On a smooth flow, more classes always fit better, so BIC takes all that it is offered. But narrow
classes do not carry across a gap, so their predictions level off or worsen.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from envbayes.data.space.circular import TURN
from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.mcmc.settings import ONE_CORE, Sampler
from envbayes.inference.potts.blocks import Split, count_blocks, random_blocks
from envbayes.inference.potts.em import MIN_CLASS, HiddenField
from envbayes.models.cylindrical.data.emission import CylindricalEmission
from envbayes.models.cylindrical.data.sites import CylindricalData

N_FOLDS = 5
MIN_LAYOUTS, MAX_LAYOUTS, MAX_WORK = 4, 20, 100_000  # the work is layouts times sites
N_STARTS, SHORT_RUN, LONG_RUN = 3, 10, 20  # for each fold, as the layouts average out EM's luck
# A prediction mixes the field's, one class's and a vague one, so that no stray vector decides.
MIXTURE = np.array([0.97, 0.025, 0.005])


class Layout(NamedTuple):
    """The predictions under one way to cut the map into blocks."""

    blocks: np.ndarray  # (n_sites,)
    gains: np.ndarray  # (n_candidates, n_sites): the log score, less that of one class
    weights: np.ndarray  # (n_sites,): zero at a site that was not scored


def cross_validate(
    data: CylindricalData,
    candidates: Sequence[int],
    n_layouts: int | None = None,
    sampler: Sampler = ONE_CORE,
    progressbar: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """Run spatially blocked cross-validation, over several random layouts of the blocks.

    Parameters
    ----------
    data
        The map.
    candidates
        The numbers of classes, in rising order.
    n_layouts
        By default MAX_LAYOUTS, or fewer on a large map.
    sampler, progressbar
        Where the layouts run, and whether to show progress.
    seed
        For the layouts and EM's starts.

    Returns
    -------
    pandas.DataFrame
        By `n_classes`, the `score`: the weighted mean of the sites' log predictive densities, less
        that under one class. `se` is the standard error of its gap to the best score, with blocks
        as the units. `attrs` has `n_blocks` and `n_layouts`.
    """
    if n_layouts is None:
        n_layouts = int(np.clip(MAX_WORK // len(data.ids), MIN_LAYOUTS, MAX_LAYOUTS))
    emission = data.emission
    n_blocks = count_blocks(data.neighbours, _trimmed_vectors(emission), emission.complete)
    score_layout = partial(_score_layout, data, candidates, n_blocks, seed)
    layouts = run_jobs(score_layout, range(n_layouts), sampler, "Cross-validation", progressbar)

    weights = np.sum([layout.weights for layout in layouts], axis=0)
    gains = np.sum([layout.gains * layout.weights for layout in layouts], axis=0)
    total = max(weights.sum(), 1)
    scores = gains.sum(axis=1) / total
    # Each site's part in the error of a gap. Neighbours' parts are alike, so blocks sum them.
    errors = (gains - np.outer(scores, weights)) / total
    gap_errors = errors - errors[scores.argmax()]
    variances = [(_by_block(gap_errors, layout.blocks) ** 2).sum(axis=1) for layout in layouts]
    columns = {"score": scores, "se": np.sqrt(np.mean(variances, axis=0))}
    table = pd.DataFrame(columns, pd.Index(candidates, name="n_classes"))
    table.attrs = {"n_blocks": n_blocks, "n_layouts": n_layouts}
    return table


def fewest_within_one_se(table: pd.DataFrame) -> int:
    """The fewest classes that score within one standard error of the best, in such a table."""
    return int(table.index[table.score >= table.score.max() - table.se].min())


def _trimmed_vectors(emission: CylindricalEmission) -> np.ndarray:
    """(n_sites, 2): the vectors, with the longest cut short lest outliers hide a correlation."""
    limit = np.quantile(emission.speed[emission.complete], 0.95)
    return emission.features * (limit / np.fmax(emission.speed, limit))[:, None]


def _score_layout(
    data: CylindricalData, candidates: Sequence[int], n_blocks: int, seed: int, number: int
) -> Layout:
    emission, rng = data.emission, np.random.default_rng([seed, number])
    blocks = random_blocks(data.neighbours, n_blocks, rng)
    folds = rng.permutation(n_blocks)[blocks] % N_FOLDS
    vague = _vague_log_density(emission)
    gains, depths = np.zeros((len(candidates), len(blocks))), np.zeros(len(blocks))
    for fold in np.unique(folds):
        kept = folds != fold
        if emission.complete[kept].sum() < MIN_CLASS:
            continue
        split = Split(data.neighbours, kept)
        training = CylindricalEmission(
            emission.direction[kept], emission.speed[kept], emission.calm, emission.families
        )
        hidden = HiddenField(training, split.training)
        # A seed for each number of classes, so that no score depends on the others offered.
        predictions = {
            n_classes: _predict(emission, hidden, split, n_classes, [seed, number, fold, n_classes])
            for n_classes in {1, *candidates}
        }
        scores = {
            n_classes: special.logsumexp(
                [logp, predictions[1], vague[~kept]], axis=0, b=MIXTURE[:, None]
            )
            for n_classes, logp in predictions.items()
        }
        gains[:, ~kept] = [scores[n_classes] - scores[1] for n_classes in candidates]
        depths[~kept] = split.depths[~kept]
    # Sites at a block's edge can be copied from their neighbours, so the deepest count most.
    scored, weights = emission.observed & (depths > 0), np.zeros(len(blocks))
    weights[scored] = stats.rankdata(depths[scored])
    return Layout(blocks, gains, weights)


def _predict(
    emission: CylindricalEmission,
    hidden: HiddenField,
    split: Split,
    n_classes: int,
    seed: Sequence[int],
) -> np.ndarray:
    """(n_left_out,): the log predictive density of each site, from a fit to the others alone."""
    estimate = hidden.search(
        n_classes, N_STARTS, seed, n_long_runs=1, short_run=SHORT_RUN, long_run=LONG_RUN
    )[0]
    log_densities = emission.log_densities(estimate.parameters)
    probabilities = split.predict(estimate, log_densities)
    logp = special.logsumexp(log_densities[:, ~split.kept], axis=0, b=probabilities)
    return np.where(np.isnan(logp), -np.inf, logp)  # a collapsed fit predicts nothing


def _vague_log_density(emission: CylindricalEmission) -> np.ndarray:
    """(n_sites,): under uniform directions, and half-Cauchy speeds that have the map's median."""
    speeds = stats.halfcauchy(scale=np.median(emission.speed[emission.has_speed]))
    logp = np.where(emission.has_speed, speeds.logpdf(emission.speed), 0.0)
    logp[emission.is_calm] = speeds.logcdf(emission.calm)
    return logp - emission.has_direction * np.log(TURN)


def _by_block(values: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """(n_rows, n_blocks): the sums of (n_rows, n_sites) values."""
    return np.array([np.bincount(blocks, row) for row in values])
