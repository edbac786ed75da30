"""Default fits that were saved in formats 2 to 5 keep their form. New fits from them do not."""

import numpy as np
import pandas as pd
import pytest
from pymc.initial_point import make_initial_point_fn

import envbayes as eb
from envbayes.inference.core.evaluation import INTERPRETED
from helpers import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def saved():
    return eb.load(ROOT / "tests/fixtures/analog-format-4.nc")


def test_it_gives_the_forecast_that_it_gave_also_once_saved_again(saved, tmp_path):
    expected = pd.read_csv(ROOT / "tests/fixtures/analog-format-4.csv")
    saved.save(tmp_path / "fit.nc")
    for fit in (saved, eb.load(tmp_path)):
        columns = ["mean", "lower", "upper"]
        np.testing.assert_allclose(fit.forecast()[columns], expected[columns])


def test_its_sweep_extends_it_by_its_own_graphs_density(saved):
    model, rng = saved.model, np.random.default_rng(0)
    (step,), logp = model.steps(), model.graph.compile_logp(mode=INTERPRETED)
    points = [
        make_initial_point_fn(model=model.graph, overrides=start)(0)
        for start in model.starts(3, rng)
    ]
    states = [step.resume(point) for point in points]
    gaps = [s.prior + s.terms - logp(point) for s, point in zip(states, points, strict=True)]
    assert np.ptp(gaps) < 1e-6

    longer = saved.extend(20, cores=1, progressbar=False)
    assert type(longer) is type(saved)
    assert longer.sampler.draws == saved.sampler.draws + 20


def test_a_new_fit_from_it_has_the_current_form(saved, quick):
    assert "momentum" not in saved.model.priors
    assert "momentum" in saved.model.with_priors(persistence=0.5).priors
    assert "momentum" in saved.model.fit(**quick).idata.posterior
