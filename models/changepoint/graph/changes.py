"""The model of the change points, whose data are the daily model's levels.

The difference between the areas' levels in period p of season s, with its covariance V, is

    difference[p] = baseline[s] + sum over q <= p of change[q] * (shift[q] + own[q])
                    + odd[p] * (odd_size[p] + own_odd[p]) + drift[p] + error[p]

`change` and `odd` are Bernoulli, their sizes are Normal(0, shift_sd), the drift is AR(1), and
error ~ MvNormal(0, V). The own parts are Normal(0, own_sd): what the stations' own changes do to
their mean at the same date cannot be told from the area's shift.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from envbayes.inference.core.priors import PriorOrConstant, add_parameter
from envbayes.models.changepoint.options import parameters as names


def build_change_graph(
    difference: np.ndarray,
    covariance: np.ndarray,
    periods: pd.DataFrame,
    baseline_sd: float,
    own_sd: float,
    priors: Mapping[str, PriorOrConstant],
) -> pm.Model:
    """The model of the centred differences, with the sizes, baselines and drift integrated out."""
    index = np.arange(len(periods))
    number = periods.number.to_numpy()
    season = periods.season.cat.codes.to_numpy()
    coords = {"period": periods.index, "start": periods.index[1:]}
    with pm.Model(coords=coords, model=None) as graph:
        change_probability, odd_probability, shift_sd, drift_sd, drift_correlation = (
            add_parameter(name, priors[name]) for name in names.CHANGE_PARAMETERS
        )
        change = pm.Bernoulli("change", change_probability, dims="start")
        odd = pm.Bernoulli("odd", odd_probability, dims="period")
        # Two periods share the shifts that came up to the earlier of them.
        n_shared = pt.concatenate([[0], change.cumsum()])[np.minimum.outer(index, index)]
        cov = covariance + baseline_sd**2 * np.equal.outer(season, season)
        cov += drift_sd**2 * drift_correlation ** abs(number - number[:, None])
        cov += (shift_sd**2 + own_sd**2) * (n_shared + pt.diag(odd))
        pm.MvNormal("difference", np.zeros(len(index)), cov, observed=difference, dims="period")
    return graph
