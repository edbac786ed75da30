"""When a run has enough draws, and how many more to take if it has not."""

import math
from collections.abc import Iterable

import numpy as np

from envbayes.inference.diagnostics.checks import MAX_RHAT, MIN_ESS
from envbayes.inference.diagnostics.mixing import mixing

# An ESS is an estimate, so a run stops with some in hand. The largest of many R-hats errs high.
TARGET_ESS = 1.25 * MIN_ESS
MAX_DRAWS = 4000  # in a chain, unless an estimator or the user says otherwise
# Chains that still disagree so much after so many draws keep to different modes.
HOPELESS_RHAT, HOPELESS_AFTER = 1.2, 1000
SPARE = 1.1  # on the length that seems needed, since a further stretch costs its tuning
MIN_GROWTH, MAX_GROWTH = 1.33, 2.5
STEADY_GROWTH, MIN_STRETCH = 1.15, 100  # where a stretch costs only its draws
ROUNDING = 50


def next_length(
    variables: Iterable[np.ndarray], n_draws: int, max_draws: int, retunes: bool
) -> int:
    """Choose the length to which some chains should go on.

    The effective sample size grows in proportion to the length, and R-hat's excess over one
    shrinks so. The choice depends on the draws alone, and so not on where they were made.

    Parameters
    ----------
    variables
        The draws so far of each variable, of shape (chain, draw, ...). An element that never
        moved is ignored: it is fixed, or so stuck that the fit's checks will say so.
    n_draws, max_draws
        Each chain's present length, and the limit.
    retunes
        Whether a further stretch costs its own tuning, and so should be the last.

    Returns
    -------
    int
        `n_draws` itself if the chains should stop.
    """
    if n_draws >= max_draws:
        return n_draws
    table = np.hstack([mixing(draws) for draws in variables])
    moved = table[:, ~np.isnan(table).any(axis=0)]
    rhat, ess = moved[0].max(initial=1), moved[1:].min(initial=np.inf)
    shortfall = max((rhat - 1) / (MAX_RHAT - 1), TARGET_ESS / ess)
    if shortfall <= 1 or (rhat > HOPELESS_RHAT and n_draws >= HOPELESS_AFTER):
        return n_draws
    if retunes:
        length = n_draws * np.clip(SPARE * shortfall, MIN_GROWTH, MAX_GROWTH)
    else:
        length = max(n_draws * STEADY_GROWTH, n_draws + MIN_STRETCH)
    return min(ROUNDING * math.ceil(length / ROUNDING), max_draws)
