"""The model of an intervention's counterfactual, whose data are the days before it.

    observed[t] - control[t] = residual_sd * (design[t] @ weights + trend[t]
                                              + noise_scale[t] * (swing[t] + noise[t]))

The weights are standard normal. The trend is a random walk that moves by `trend_ratio` in a year.
The swing and the noise are AR(1) over days, and their sds are as `swing_ratio` to one. All of these
are integrated out. The counterfactual is `control` plus the forecast of the right side, and the
effect is what was observed beyond it.

The swing and the noise together have an sd of one. If the noise alone had, a swing could take its
place, and leave `residual_sd` free to shrink the weights and the trend.

A quiet past does not promise a quiet future. So in the forecast the trend's steps are
`trend_multiple` times as large.
"""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from envbayes.inference.core.priors import PriorOrConstant, add_parameter
from envbayes.models.changepoint.data.intervention import DAYS_A_YEAR, Comparison
from envbayes.models.changepoint.options.parameters import EFFECT_PARAMETERS


def build_effect_graph(comparison: Comparison, priors: Mapping[str, PriorOrConstant]) -> pm.Model:
    """The model of the treated stations' difference from the controls, before the intervention."""
    before = comparison.before
    day, design, noise_scale = (
        pt.as_tensor(values[before])
        for values in (comparison.day_numbers, comparison.design, comparison.noise_scale)
    )
    with pm.Model(coords={"day": comparison.days[before]}, model=None) as graph:
        residual_sd, correlation, swing_ratio, swing_days, trend_ratio, _ = (
            add_parameter(name, priors[name]) for name in EFFECT_PARAMETERS
        )
        apart = abs(day - day[:, None])
        passing = swing_ratio**2 * pt.exp(-apart / swing_days) + correlation**apart
        passing /= 1 + swing_ratio**2
        trend = trend_ratio**2 * pt.minimum(day, day[:, None]) / DAYS_A_YEAR
        cov = design @ design.T + trend + pt.outer(noise_scale, noise_scale) * passing
        difference = (comparison.observed - comparison.control)[before]
        mean = np.zeros(len(difference))
        pm.MvNormal("difference", mean, residual_sd**2 * cov, observed=difference, dims="day")
    return graph
