"""Rain over north-east Brazil, through the command line."""

import numpy as np
import pandas as pd
import pytest

from helpers import fit_case, needs_shared


@needs_shared
@pytest.mark.parametrize("method", ["bayes", "ml"])
def test_the_modes_are_those_of_xeofs(method, tmp_path):
    results = fit_case("modes-trmm", tmp_path, f"options.method={method}")
    np.testing.assert_allclose(results["explained_variance"], [0.4949, 0.1112, 0.0511], atol=1e-4)
    np.testing.assert_allclose(
        results["rotated_explained_variance"], [0.2799, 0.2229, 0.1544], atol=1e-4
    )
    table = pd.read_csv(tmp_path / "coefficients.csv")
    assert {*table.term} == {"Intercept", "nino34", "soi", "amm", "trend"}
    assert table.eval("lower < mean < upper").sum() == 15
