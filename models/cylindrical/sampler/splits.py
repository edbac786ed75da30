"""Compares chains that have split the map in different ways.

Gibbs sweeps seldom cross from one such mode to another, so the number of chains in each says
nothing of its probability. Each mode's height is worked out instead.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from envbayes.inference.diagnostics.sensitivity import log_priors
from envbayes.inference.potts.kernels import build_field
from envbayes.inference.potts.likelihood import log_likelihood
from envbayes.models.cylindrical.options import PARAMETERS, SPATIAL
from envbayes.models.cylindrical.sampler.runs import Run

MAX_GAP, MAX_DISPUTED = 0.3, 0.01  # between the chains' probabilities, and as a share of the sites
FAR_WORSE = 10.0  # in log posterior density: odds of 22,000, and well over its simulation error
SPLIT_COLUMNS = ["log_density_gap", "share_changed"]


class Ranking(NamedTuple):
    """The chain in the highest mode, and those that are in others."""

    leader: int
    stuck: pd.DataFrame  # the SPLIT_COLUMNS by chain, each against the leader
    rivals: list[int]  # a chain for each other map that is not far below


def disputed_share(probabilities: np.ndarray) -> float:
    """The share of the sites whose (chain, class, site) probabilities differ by over MAX_GAP."""
    return float((np.ptp(probabilities, axis=0).max(axis=0) > MAX_GAP).mean())


def rank_chains(run: Run) -> Ranking:
    """Find any chains that have another map than the best one, and how far below it they are."""
    probabilities = run.renumbered(0).probabilities
    if disputed_share(probabilities) <= MAX_DISPUTED:
        return Ranking(0, pd.DataFrame(columns=SPLIT_COLUMNS, dtype=float), [])
    heights = _log_densities(run)
    leader = int(heights.argmax())
    probabilities = run.renumbered(leader).probabilities
    maps = probabilities.argmax(axis=1)
    columns = heights[leader] - heights, (maps != maps[leader]).mean(axis=1)
    table = pd.DataFrame(dict(zip(SPLIT_COLUMNS, columns, strict=True)))

    def differ(first: int, second: int) -> bool:
        return disputed_share(probabilities[[first, second]]) > MAX_DISPUTED

    stuck: list[int] = []
    rivals: list[int] = []
    for chain in np.argsort(-heights).tolist():
        if heights[leader] - heights[chain] > FAR_WORSE and differ(chain, leader):
            stuck.append(chain)
        elif all(differ(chain, other) for other in [leader, *rivals]):
            rivals.append(chain)
    return Ranking(leader, table.loc[stuck], rivals)


def _log_densities(run: Run) -> np.ndarray:
    """(chain,): the log posterior density at each chain's means, with the labels summed out."""
    data = run.model.data
    field, heights = build_field(data.neighbours), np.zeros(len(run.labels))
    for chain in range(len(heights)):
        parameters = run.chain_parameters(chain)
        emission = data.emission.log_densities(parameters)
        heights[chain] = log_likelihood(field, emission, float(parameters[SPATIAL]))
    for terms in log_priors(run.model.graph, run.means, PARAMETERS).values():
        for term in terms.data_vars.values():
            heights += term.to_numpy().reshape(len(heights), -1).sum(axis=1)
    return heights
