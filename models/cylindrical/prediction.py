"""What is computed from estimates and draws: tables, replicates and log-likelihoods.

Arrays over sites are in the order of `CylindricalData`. `estimates` has each parameter's estimate,
and `samples` has its posterior draws or bootstrap refits, along a first axis.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from envbayes.data.space.circular import TURN, unwrapped
from envbayes.inference.diagnostics.summary import check_prob, interval
from envbayes.inference.potts import kernels as potts
from envbayes.inference.potts.em import Parameters
from envbayes.models.cylindrical.data.density import mean_speed
from envbayes.models.cylindrical.data.emission import CylindricalEmission
from envbayes.models.cylindrical.data.sites import CylindricalData
from envbayes.models.cylindrical.options import CLASS_PARAMETERS, SPATIAL, SpeedFamily

INTERVAL_COLUMNS = ["estimate", "lower", "upper"]


class State(NamedTuple):
    """A value of every parameter, with (n_sites,) labels from 0."""

    parameters: Parameters
    labels: np.ndarray


class Replicate(NamedTuple):
    """A simulated map, with the labels that it was drawn from. Each array is (n_sites,)."""

    labels: np.ndarray
    direction: np.ndarray
    speed: np.ndarray


def estimate_with_interval(estimate: float, samples: np.ndarray, prob: float) -> np.ndarray:
    """One quantity's INTERVAL_COLUMNS. With no samples, the ends are NaN."""
    check_prob(prob)
    lower, upper = interval(samples, prob) if len(samples) else (np.nan, np.nan)
    return np.array([estimate, lower, upper])


def class_intervals(
    estimates: Parameters, samples: Parameters, family: SpeedFamily, prob: float
) -> pd.DataFrame:
    """The INTERVAL_COLUMNS of each class's parameters and mean speed, by (class, quantity)."""
    estimates, samples = dict(estimates), dict(samples)
    for values in (estimates, samples):
        values["mean_speed"] = mean_speed(values["shape"], values["scale"], family)
    samples["location"] = unwrapped(samples["location"], estimates["location"])
    rows = {}
    for k in range(len(estimates["location"])):
        for name in (*CLASS_PARAMETERS, "mean_speed"):
            row = estimate_with_interval(estimates[name][k], samples[name][:, k], prob)
            if name == "location":
                rows[k + 1, "direction_deg"] = np.rad2deg(row % TURN)
            else:
                rows[k + 1, name] = row
    index = pd.MultiIndex.from_tuples(rows, names=["class", "quantity"])
    return pd.DataFrame(rows.values(), index, INTERVAL_COLUMNS)


def site_table(data: CylindricalData, probabilities: np.ndarray) -> pd.DataFrame:
    """A row for each site, in the user's order, from (n_classes, n_sites) probabilities."""
    emission = data.emission
    status = np.select(
        [emission.is_calm, ~emission.observed, emission.partial],
        ["calm", "missing", "partial"],
        "observed",
    )
    columns = {
        **dict(zip(data.axes, data.positions, strict=True)),
        "direction_deg": np.rad2deg(data.vectors["direction"].to_numpy() % TURN),
        "speed": data.vectors["speed"].to_numpy(),
        "status": status,
        "class": probabilities.argmax(axis=0) + 1,
        "probability": probabilities.max(axis=0),
        **{f"probability_{k}": row for k, row in enumerate(probabilities, 1)},
    }
    return pd.DataFrame(columns, pd.Index(data.ids, name="site")).iloc[data.in_file_order]


def site_log_likelihood(
    emission: CylindricalEmission, field: potts.Field, state: State
) -> np.ndarray:
    """(n_sites,): each site's log-likelihood, with its label summed out given its neighbours'.

    log sum_k exp(spatial * n[k]) * p(vector | k) - log sum_k exp(spatial * n[k])

    n[k] is the number of its neighbours in class k. The result is in single precision.
    """
    log_densities = emission.log_densities(state.parameters)
    counts = potts.neighbour_counts(field, state.labels, len(log_densities))
    log_weights = state.parameters[SPATIAL] * counts
    logp = logsumexp(log_weights + log_densities, axis=0).astype(np.float32)
    logp -= logsumexp(log_weights, axis=0)
    return logp
