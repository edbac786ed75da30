"""What is computed from estimates and draws: tables, replicates, log-likelihoods and checks.

Arrays over sites are in the order of `CylindricalData`. `estimates` has each parameter's estimate,
and `samples` has its posterior draws or bootstrap refits, along a first axis.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from envbayes.data.space.circular import TURN, unwrapped
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.summary import check_prob, interval
from envbayes.inference.potts import kernels as potts
from envbayes.inference.potts.constant import path_error
from envbayes.inference.potts.em import MIN_CLASS, Parameters
from envbayes.models.cylindrical.data.density import mean_speed
from envbayes.models.cylindrical.data.emission import CylindricalEmission
from envbayes.models.cylindrical.data.sites import CylindricalData
from envbayes.models.cylindrical.options import CLASS_PARAMETERS, SPATIAL, SpeedFamily

MAX_GAP, MAX_DISPUTED = 0.3, 0.01  # between the chains' probabilities, and as a share of the sites
MAX_PATH_ERROR = 0.5  # in posterior sds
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
        "speed": emission.speed,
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


def check_classes(
    emission: CylindricalEmission, estimates: Parameters, probabilities: np.ndarray
) -> Check:
    """Check that no class is tiny or has collapsed."""
    smallest = (probabilities @ emission.observed).min()
    collapsed = emission.degenerate(estimates)
    if collapsed:
        detail = "A class has collapsed onto tied values."
    else:
        detail = (
            f"The smallest class has {smallest:,.1f} observed sites; it should have {MIN_CLASS} or "
            "more."
        )
    passed = bool(smallest >= MIN_CLASS and not collapsed)
    return Check("classes", passed, detail, "That class is spurious. Lower `n_classes`.")


def check_labels(chain_probabilities: np.ndarray) -> Check:
    """Check that the chains agree on the map, from (chain, class, site) probabilities."""
    gaps = np.ptp(chain_probabilities, axis=0).max(axis=0)
    disputed = (gaps > MAX_GAP).mean()
    return Check(
        "labels",
        bool(disputed <= MAX_DISPUTED),
        f"The chains' class probabilities differ by over {MAX_GAP} at {disputed:.1%} of the sites; "
        f"that should be at most {MAX_DISPUTED:.0%}.",
        "They have found different maps. Raise `sweeps`, or lower `n_classes`.",
    )


def check_normalising_constant(
    path: xr.DataArray, agreements: np.ndarray, spatial: np.ndarray
) -> Check:
    """Check the error that `path` leaves, given the draws of the agreement and the dependence."""
    error = path_error(path, agreements) / spatial.std()
    return Check(
        "normalising_constant",
        bool(error <= MAX_PATH_ERROR),
        f"Simulating it leaves an error of {error:.2f} posterior sds in {SPATIAL}; that should be "
        f"at most {MAX_PATH_ERROR}.",
        "Raise `path_effort`.",
    )
