"""The real mallard survey: the case as it stands, and each variation in its header."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import envbayes as eb
from envbayes.cli import app
from helpers import SHARED, needs_shared

pytestmark = needs_shared
CASE = SHARED / "cases/analog-mallard.toml"


@pytest.fixture
def run(tmp_path):
    def run(*overrides):
        arguments = ["fit", str(CASE), "-q", "-o", str(tmp_path)]
        result = CliRunner().invoke(app, arguments + [f"--set={one}" for one in overrides])
        assert result.exit_code == 0, result.output
        results = json.loads((tmp_path / "results.json").read_text())
        assert results["converged"]
        assert results["method"] == "hmc"
        table = pd.read_csv(tmp_path / "forecast.csv")
        assert list(table) == ["site", "time", "mean", "lower", "upper", "observed"]
        assert len(table) == 980
        assert table.drop(columns="observed").notna().all(axis=None)
        return results, table

    return run


def assert_good(results):
    assert results["correlation"] > 0.65
    assert 0.90 <= results["coverage_95"] <= 0.99


def test_as_it_stands(run):
    results, _ = run()
    assert_good(results)
    found = {name: round(scores["mspe"], 2) for name, scores in results["baselines"].items()}
    assert found == {"site_mean": 273.27, "last_count": 443.46, "weighted_mean": 288.69}


def test_published(run):
    results, _ = run('options.variant="published"')
    assert results["correlation"] > 0.65
    assert results["coverage_95"] < 0.90


def test_hindcast(run):
    assert_good(run("options.target=1999", "options.hindcast=true")[0])


def test_a_year_with_no_counts_yet(run):
    results, table = run("options.target=2011")
    assert "mspe" not in results
    assert table.observed.isna().all()


def test_few_analogs(run, tmp_path):
    assert_good(run('priors.n_analogs={ dist = "DiscreteUniform", lower = 2, upper = 4 }')[0])
    assert set(eb.load(tmp_path).draws("n_analogs")) <= {2, 3, 4}


@pytest.mark.validation
@pytest.mark.parametrize("species", ["mallard", "pintail"])
def test_coverage_over_ten_years(species):
    model, scores = eb.read_spec(CASE, [f"data.counts.count={species}"]).model, []
    for year in range(2001, 2011):
        fit = model.with_options(target=year).fit(seed=1, progressbar=False)
        assert fit.converged
        scores.append(fit.scores())
    table = pd.concat(scores)
    coverage = table.coverage_95["analog"]
    print(
        f"\n{species}\n{table.groupby('forecast').mean().round(3)}\n{np.round(coverage.values, 3)}"
    )
    assert 0.93 <= coverage.mean() <= 0.97
