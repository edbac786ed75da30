"""The bear and deer tables, through the command line."""

import numpy as np
import pandas as pd

import envbayes as eb
from helpers import assert_mean, fit_case, needs_shared

pytestmark = needs_shared


def test_bears_agree_with_jags(tmp_path):
    results, posterior = fit_case("harvest-bear", tmp_path), eb.load(tmp_path).idata["posterior"]
    expected = [0.297, 0.200, 0.143, 0.103, 0.074, 0.663]
    spreads = np.array([0.035, 0.009, 0.007, 0.006, 0.005, 0.116])
    draws = [*posterior["age_distribution"].transpose("age", ...)[:5], posterior["harvest_ratio"]]
    for values, mean, sd in zip(draws, expected, spreads, strict=True):
        # The reference is rounded, and had about 400 effective draws.
        assert_mean(values, mean, np.hypot(sd / 20, 0.0003))
    found = [*results["age_distribution_sd"][:5], results["harvest_ratio"]["sd"]]
    np.testing.assert_allclose(found, spreads, rtol=0.15, atol=0.0005)
    np.testing.assert_allclose(results["age_distribution"][:5], np.mean(draws[:5], axis=(1, 2)))


def test_deer_have_twelve_populations_and_a_warning(tmp_path):
    results, ages = fit_case("harvest-deer", tmp_path), pd.read_csv(tmp_path / "ages.csv")
    assert {"DMU", "sex", "age", "mean", "lower", "upper"} <= {*ages}
    np.testing.assert_allclose(ages.groupby(["DMU", "sex"])["mean"].sum(), np.ones(12))
    assert ages.eval("lower < mean < upper").all()
    assert "'Fawn' in 2022 of Unit 1, female" in results["notes"][0]
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Three classes say little about survivorship" in report
