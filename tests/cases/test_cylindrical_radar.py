import numpy as np
import pandas as pd
import pytest

from helpers import SHARED, fit_case, needs_shared

pytestmark = needs_shared
NETCDF = "../data/radar/hfr_rtv_midatl_6km_oi_maracoos_2022_02_21_1200.nc"


@pytest.mark.parametrize("variant", ["bayesian", "published"])
def test_the_radar_case(variant, tmp_path):
    results = fit_case("cylindrical-radar", tmp_path, f"options.variant={variant}")
    assert results["n_sites"] == 772
    assert min(results["bic"], key=results["bic"].get) == "5"
    if variant == "published":
        assert (results["criterion"], results["n_classes"]) == ("bic", 5)
    else:
        assert results["criterion"] == "cross_validation"
        assert 2 < results["n_classes"] < 5
    spatial = results["spatial_dependence"]
    assert 0 < spatial["lower"] < spatial["upper"]
    assert len(results["classes"]) == results["n_classes"]
    # The file's own speeds and headings, in its order.
    own = np.loadtxt(SHARED / "data/radar/TOTL_ROSE_2023_03_06_0900.tuv", comments="%")
    sites = pd.read_csv(tmp_path / "sites.csv")
    np.testing.assert_allclose(sites.speed, own[:, 5] / 100, atol=2e-5)
    np.testing.assert_allclose((sites.direction_deg - own[:, 6] + 180) % 360, 180, atol=0.2)
    assert sites["class"].nunique() == results["n_classes"]


def test_the_netcdf_map(tmp_path):
    results = fit_case(
        "cylindrical-radar", tmp_path, f"data.vectors.file={NETCDF}", "options.neighbour_distance=9"
    )
    assert (results["n_sites"], results["n_flagged"]) == (3213, 2123)
