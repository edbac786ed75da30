"""The scripts that guard a change: the comparison of commits, and the lowest versions."""

import runpy

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from packaging.version import Version

from envbayes.models import REGISTRY, model_class
from helpers import ROOT
from promises import objects


def script(name):
    return runpy.run_path(str(ROOT / f"scripts/{name}.py"))


def run(**changes):
    parts = {
        "draws": [[0.1, np.nan], [0.3, 0.4]],
        "dims": ("chain", "draw"),
        "table": pd.DataFrame({"site": ["a", None], "count": pd.array([1, None], "Int64")}),
        "passed": True,
        "seconds": 1.0,
    } | changes
    return {
        "posterior": {"x": xr.Variable(parts["dims"], parts["draws"])},
        "tables": {"sites": parts["table"]},
        "results": {"checks": [{"passed": parts["passed"]}], "total_seconds": parts["seconds"]},
    }


TABLE = run()["tables"]["sites"]


@pytest.mark.parametrize(
    ("changes", "line"),
    [
        ({"draws": [[0.1, np.nan], [0.3, np.nextafter(0.4, 1)]]}, "posterior/x: 1 of 4 values"),
        ({"draws": [[0.1, 0.2], [0.3, 0.4]]}, "posterior/x: 1 of 4 values"),
        ({"draws": [[0.1, np.nan]]}, "posterior/x: shape (1, 2) here"),
        ({"dims": ("draw", "chain")}, "posterior/x: dims"),
        ({"table": TABLE.assign(site=["b", None])}, "tables/sites/site: 1 of 2 values"),
        ({"table": TABLE.assign(count=[1, 2])}, "tables/sites/count: 1 of 2 values"),
        ({"table": TABLE[["site"]]}, "tables/sites/count: only there"),
        ({"table": TABLE[["count", "site"]]}, "tables/sites: the columns are in another order"),
        ({"passed": False}, "results/checks/0/passed: False here, and True there"),
    ],
)
def test_the_comparison_names_each_difference(changes, line):
    (found,) = script("compare-commits")["differences"](run(**changes), run())
    assert found.startswith(line)


def test_the_comparison_ignores_timings_and_never_takes_two_failures_as_equal(capsys):
    report, failure = script("compare-commits")["report"], {"error": "no such option"}
    assert report({"a": run(seconds=2.0), "b": failure}, {"a": run(), "b": failure}) == 1
    printed = capsys.readouterr().out
    assert "same    a" in printed and "DIFFERS b" in printed and "no such option" in printed


def test_a_fit_in_a_newer_format_is_listed_and_not_compared(capsys):
    newer = {"error": "was saved in format 9 ... Upgrade envbayes."}
    report = script("compare-commits")["report"]
    assert report({"a": run()}, {"a": newer}) == 0
    assert "new     a" in capsys.readouterr().out
    assert report({"a": newer}, {"a": newer}) == 1


@pytest.fixture(scope="module")
def compared():
    fits = script("brief-fits")["fits"]().values()
    return [objects.saved(fixture).model.with_options(**options) for fixture, options in fits]


@pytest.mark.parametrize("option", ["variant", "method"])
def test_the_comparison_reaches_every_model_variant_and_method(compared, option):
    choices = script("record-release")["choices"]
    for name in REGISTRY:
        models = [model for model in compared if model.name == name]
        assert models, f"save a fit of {name} in tests/fixtures"
        if field := model_class(name).options_class.model_fields.get(option):
            reached = {getattr(model.resolved_options, option) for model in models}
            missed = set(choices(field.annotation)) - reached
            assert not missed, f"{name}: add {option} = {missed} to scripts/brief-fits.py"


def test_every_dependency_has_a_lower_bound_that_its_pin_meets():
    lowest = script("lowest-versions")["lowest_versions"]()
    lines = (ROOT / "constraints.txt").read_text("utf-8").lower().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    assert {"nutpie", "pandas", "pyhdf", "distributed"} <= lowest.keys() & pins.keys()
    for name in lowest.keys() & pins.keys():
        assert Version(lowest[name]) <= Version(pins[name]), name
