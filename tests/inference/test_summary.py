from statistics import NormalDist

import numpy as np
import pytest
import xarray as xr

from envbayes.data.core.errors import InputError
from envbayes.inference.diagnostics import summary

RANKS = np.arange(1, 1001)


def test_the_default_levels_are_exact():
    assert summary.interval_levels() == (0.025, 0.975)
    assert summary.interval_levels(np.float64(0.9)) == (0.05, 0.95)
    assert summary.normal_multiplier() == NormalDist().inv_cdf(0.975)
    assert summary.interval(RANKS, method="inverted_cdf").tolist() == [25, 975]


def test_prob_sets_the_interval_and_nothing_else():
    draws = np.random.default_rng(0).permutation(RANKS).reshape(4, -1).astype(float)
    posterior = xr.Dataset({"x": (("chain", "draw"), draws)})
    wide, narrow = summary.summarize(posterior), summary.summarize(posterior, prob=0.5)
    assert narrow.loc["x", ["lower", "upper"]].tolist() == [250, 750]
    assert narrow.drop(columns=["lower", "upper"]).equals(wide.drop(columns=["lower", "upper"]))
    table = summary.describe_draws(np.arange(101.0)[:, None], ["x"], prob=0.8)
    assert table.loc["x", ["lower", "upper"]].tolist() == pytest.approx([10, 90])
    assert summary.interval(draws, axis=1).shape == (2, 4)


def test_labels_are_short_percentages():
    labels = [summary.prob_label(prob) for prob in (0.95, 0.025, 0.57, 0.999)]
    assert labels == ["95%", "2.5%", "57%", "99.9%"]


@pytest.mark.parametrize("prob", [0, 1, -0.5, 95, np.nan, "0.95", None])
def test_a_prob_must_lie_between_0_and_1(prob):
    with pytest.raises(InputError, match=r"prob: .* between 0 and 1, .*0\.95"):
        summary.interval(RANKS, prob)
