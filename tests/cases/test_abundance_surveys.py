"""Pacific cod and yelloweye rockfish (Fisheries and Oceans Canada), and dolphins (NOAA SEFSC)."""

import numpy as np
import pytest

import envbayes as eb
from helpers import SHARED, fit_case, needs_shared

pytestmark = needs_shared
SDMTMB_COD = [247807, 532446, 480664, 132690, 200264, 380040, 343012, 389558, 205612]
MGCV_YELLOWEYE = np.array([11.40, 8.96, 12.32, 5.91, 5.79, 8.87, 6.61, 7.87]) * 1e6


def by_time(results, key):
    return np.array([total[key] for total in results["by_time"].values()])


def test_the_cod_index(tmp_path):
    results = fit_case("abundance-pcod", tmp_path)
    print((by_time(results, "mean") / SDMTMB_COD).round(3))
    assert "total" not in results and next(iter(results["by_time"])) == "2003"
    np.testing.assert_allclose(by_time(results, "mean"), SDMTMB_COD, rtol=0.12)


@pytest.mark.parametrize(
    "change", ["spatiotemporal=iid", "spatiotemporal=ar1", "family=delta_gamma"]
)
def test_other_models_of_the_cod_converge_near_the_plain_expansion(change, tmp_path):
    results = fit_case("abundance-pcod", tmp_path, f"options.{change}")
    ratios = by_time(results, "q50") / by_time(results, "baseline")
    print(change, ratios.round(2), results["sampling_seconds"])
    assert (abs(np.log(ratios)) < np.log(2)).all()


def test_the_yelloweye_index(tmp_path):
    results = fit_case("abundance-yelloweye", tmp_path)
    print((by_time(results, "q50") / MGCV_YELLOWEYE).round(3))
    np.testing.assert_allclose(by_time(results, "q50"), MGCV_YELLOWEYE, rtol=0.2)


def test_the_dolphins_total_and_the_checks_of_one_that_explodes(tmp_path):
    results = fit_case("abundance-dolphins", tmp_path)
    print(results["total"])
    assert 18_000 < results["total"]["q50"] < 42_000 and results["total"]["upper"] < 150_000
    assert all(check["passed"] for check in results["checks"])
    model = eb.load(tmp_path).model.with_options(family="poisson_lognormal")
    failed = {check.name for check in model.fit(seed=1, progressbar=False).check().failures}
    assert {"baseline", "tail"} <= failed


@pytest.mark.parametrize("name", ["schools-total-explodes", "effort-over-cell-area"])
def test_dolphins_in_one_table(name):
    fit = eb.read_spec(SHARED / f"inputs/{name}/spec.toml").fit(progressbar=False)
    assert fit.converged and 20_000 < fit.results()["total"]["q50"] < 45_000


@pytest.mark.parametrize(
    ("case", "changes", "failures"),
    [
        ("pcod", [], ["skill", "total"]),  # a field alone overshoots in a wide gap
        ("pcod", ["options.formula=poly(log(depth), 2)"], []),
        ("yelloweye", [], []),
        ("dolphins", [], []),
        ("seal", [], []),
    ],
)
def test_a_backtest_tells_which_models_predict_left_out_blocks(case, changes, failures):
    spec = eb.read_spec(SHARED / f"cases/abundance-{case}.toml", changes)
    backtest = spec.backtest(progressbar=False)
    print(case, changes, backtest.block_size, backtest, backtest.report().answer[1], sep="\n")
    checks = backtest.check()
    assert [name for name in ("coverage", "skill", "total") if not checks[name].passed] == failures
