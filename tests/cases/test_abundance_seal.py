"""Ribbon seals in the Bering Sea (NOAA AFSC; Conn, Johnson and Boveng 2015)."""

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats

import envbayes as eb
from helpers import SHARED, assert_mean, fit_case, needs_shared

pytestmark = needs_shared
CASE = "abundance-seal"
FORMS = {
    "glm": [],
    "spatial": ['options.spatial="rsr"'],
    "smooth": [
        'options.formula="1"',
        'options.smooth=["dist_mainland", "dist_shelf", "ice_conc", "dist_edge"]',
    ],
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("seals")


@pytest.fixture(scope="module")
def results(folder):
    return {form: fit_case(CASE, folder / form, *changes) for form, changes in FORMS.items()}


def test_the_stated_totals(results, folder):
    found, cells = results["glm"], pd.read_csv(folder / "glm/cells.csv")
    assert found["total"]["q50"] == pytest.approx(63_800, rel=0.05)
    # The stated ends redraw the noise of surveyed cells too, which widens them.
    assert 44_800 < found["total"]["q05"] < 1.05 * 48_686
    assert 0.95 * 93_927 < found["total"]["q95"] < 101_000
    assert found["total_inside_hull"]["q50"] < found["total"]["q50"]
    assert 3 <= found["cells_outside_hull"] == (~cells.inside_hull).sum() <= 12
    assert len(cells) == 1299
    assert {"cell", "mean", "lower", "upper"} <= set(cells)


def test_loo_ranks_the_forms(results, folder):
    loo = eb.compare({form: eb.load(folder / form) for form in results}, progressbar=False).loo
    print(
        loo,
        *(f"{form}: {one['total']} {one['cells_outside_hull']}" for form, one in results.items()),
        sep="\n",
    )
    assert loo.elpd.is_monotonic_decreasing
    assert loo.doubtful.max() <= 8


@pytest.mark.parametrize("form", ["glm", "spatial", "smooth"])
def test_gibbs_and_nuts_agree(results, folder, form):
    changes = [*FORMS[form], "options.method=gibbs", *(["sampler.sweeps=50"] * (form == "glm"))]
    gibbs = eb.read_spec(SHARED / f"cases/{CASE}.toml", changes).fit(progressbar=False)
    print(form, gibbs, gibbs.converged, gibbs.headline())

    def quantities(fit):
        posterior = fit.idata["posterior"]
        yield np.log(fit.prediction.draws()[..., 0, 0])
        yield from posterior["coefficients"].transpose("term", ...)
        for name in filter(lambda name: name.endswith("precision"), sorted(posterior.data_vars)):
            yield from (
                np.log(posterior[name].to_numpy())
                .reshape(4, posterior.sizes["draw"], -1)
                .transpose(2, 0, 1)
            )

    for ours, theirs in zip(quantities(gibbs), quantities(eb.load(folder / form)), strict=True):
        theirs = np.asarray(theirs)
        assert_mean(ours, theirs.mean(), float(array_stats.mcse(theirs)))
