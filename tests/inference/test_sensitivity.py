"""Power-scaling, where the powered posterior is known in closed form."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from envbayes.inference.diagnostics import sensitivity


def scaled(prior_mean, prior_sd, estimate=0.0, error=1.0):
    """The row of a normal mean, beside a parameter that has nothing to do with it."""
    precision = prior_sd**-2 + error**-2
    mean = (prior_mean / prior_sd**2 + estimate / error**2) / precision
    draws, other = np.random.default_rng(1).normal([[mean], [0]], precision**-0.5, (2, 40_000))
    terms = {"other": stats.norm.logpdf(other, 0, 2 * other.std())}
    terms["mean"] = stats.norm.logpdf(draws, prior_mean, prior_sd)
    priors = {name: xr.Dataset({name: (("chain", "draw"), x[None])}) for name, x in terms.items()}
    likelihood = pd.Series(stats.norm.logpdf(estimate, draws, error))
    return sensitivity.power_scaling({"mean": pd.Series(draws)}, priors, likelihood).loc["mean"]


@pytest.mark.parametrize(
    ("prior", "diagnosis"),
    [
        ((0, 30), sensitivity.INSENSITIVE),
        ((4, 1), sensitivity.CONFLICT),
        ((0, 0.1), sensitivity.WEAK_DATA),
    ],
)
def test_the_diagnosis(prior, diagnosis):
    assert scaled(*prior).diagnosis == diagnosis


def test_the_shift_is_the_slope_of_the_powered_mean():
    # Under a prior N(4, 2) at the power a, the mean is a / (a / 4 + 1), and its sd at 1 is 0.8^0.5.
    assert scaled(4, 2)["shift"] == pytest.approx(np.log(2) * 0.64 / 0.8**0.5, rel=0.03)


def test_a_prior_that_only_narrows_is_the_strongest():
    row = scaled(0, 0.1)
    assert abs(row["shift"]) < 0.03 and row.strongest_prior == "mean"
