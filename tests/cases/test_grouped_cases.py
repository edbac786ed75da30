import numpy as np
import pytest

from helpers import fit_case, needs_shared

pytestmark = needs_shared


def run(case, method, folder):
    return fit_case(f"grouped-{case}", folder, f"options.method={method}")


@pytest.mark.parametrize("method", ["two-stage", "joint"])
def test_preeclampsia(method, tmp_path):
    results = run("preeclampsia", method, tmp_path)
    for name, mean, sd in (("population_mean", -0.513, 0.267), ("population_sd", 0.659, 0.263)):
        found = results[name]["treated"]
        # The reference's 50,000 draws are taken to be worth 10,000.
        error = np.hypot(found["mcse"], sd / 100)
        assert abs(found["mean"] - mean) < 4 * error
        assert abs(found["sd"] - sd) < 4 * error


def test_cbpp_matches_lme4(tmp_path):
    results = fit_case("grouped-cbpp", tmp_path)
    periods = {f"C(period)[T.{n}]": value for n, value in ((2, -0.992), (3, -1.128), (4, -1.580))}
    means = {term: row["mean"] for term, row in results["shared"].items()}
    assert means == pytest.approx(periods, abs=0.15)
    assert results["population_mean"]["Intercept"]["mean"] == pytest.approx(-1.398, abs=0.15)
    assert results["population_sd"]["Intercept"]["mean"] == pytest.approx(0.642, abs=0.15)


def test_sea_lions_agree_with_the_joint_fit(tmp_path):
    staged, joint = (run("sea-lion", one, tmp_path / one) for one in ("two-stage", "joint"))
    assert staged["n_groups"] == 72
    for name in ("population_mean", "population_sd"):
        for term, one in staged[name].items():
            other = joint[name][term]
            for key in ("mean", "sd"):
                assert abs(one[key] - other[key]) < 4 * np.hypot(one["mcse"], other["mcse"])
