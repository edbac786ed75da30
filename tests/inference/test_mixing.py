"""R-hat and the effective sample sizes, against ArviZ's."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from envbayes.inference.diagnostics import mixing as module
from envbayes.inference.diagnostics.mixing import mixing

KINDS = {
    "sticky": lambda x: x,
    "antithetic": lambda x: x * (-1) ** np.arange(x.shape[1])[:, None],
    "tied": lambda x: x.round().astype(int),
    "rare": lambda x: (x > 2.5).astype(int),
    "single precision": lambda x: x.astype(np.float32),
    "apart": lambda x: x + 5 * np.arange(len(x))[:, None, None],
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", [(4, 400), (3, 101), (2, 11), (2, 4)])
def test_the_values_are_those_of_arviz(kind, size, monkeypatch):
    monkeypatch.setattr(module, "VALUES_AT_ONCE", 5000)
    noise = np.random.default_rng(1).normal(size=(*size, 20))
    draws = KINDS[kind](lfilter([1], [1, -0.8], noise, axis=1))
    values = draws.transpose(2, 0, 1).astype(float)
    with np.errstate(all="ignore"):
        tail = array_stats.ess(values, method="tail", prob=(0.05, 0.95))
        expected = np.array([array_stats.rhat(values), array_stats.ess(values), tail])
    expected[:, np.ptp(values, axis=(1, 2)) == 0] = np.nan
    np.testing.assert_allclose(mixing(draws), expected, rtol=1e-9)


def test_changed_draws_are_judged_afresh():
    draws = np.random.default_rng(1).normal(size=(4, 100, 2))
    mixing(draws)[:] = 0
    assert 0.98 < mixing(draws)[0].max() < 1.05
    draws[0, :, 0] += 3
    draws[0, 0, 1] = np.nan
    assert mixing(draws)[0, 0] > 1.2
    assert np.isnan(mixing(draws)[:, 1]).all()
