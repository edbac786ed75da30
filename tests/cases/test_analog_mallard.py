"""The real mallard survey: the case as it stands, and each variation in its header."""

import pandas as pd
import pytest

import envbayes as eb
from helpers import SHARED, fit_case, needs_shared

pytestmark = needs_shared
CASE = SHARED / "cases/analog-mallard.toml"


@pytest.fixture
def run(tmp_path):
    def run(*overrides):
        results = fit_case("analog-mallard", tmp_path, *overrides)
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


@pytest.mark.parametrize("species", ["mallard", "pintail"])
def test_backtest_of_ten_years(species):
    overrides = [f"data.counts.count={species}", "data.counts.region=stratum"]
    if species != "mallard":  # scores need far fewer draws than the convergence checks do
        overrides += ["sampler.chains=1", "sampler.draws=500"]
    backtest = eb.read_spec(SHARED / "cases/analog-mallard-backtest.toml", overrides).backtest()
    results, coverage = backtest.results(), backtest.scores.coverage_95[:, "analog"]
    print(f"\n{species}\n{backtest}\n{backtest.folds.round(3).to_string()}")
    print(f"totals: {backtest.total_coverage()}; single years: {coverage.round(3).tolist()}")
    assert 0.93 <= results["coverage_95"] <= 0.97
    baselines = [round(scores["mspe"], 1) for scores in results["baselines"].values()]
    assert results["mspe"] < min(baselines)
    if species == "mallard":
        assert baselines == [308.0, 403.0, 280.0]
        assert results["mspe"] <= 265
        assert results["converged"]


@pytest.mark.parametrize("year", [1999, 2009])
def test_the_papers_table_2(year):
    models = {
        "HBA1": ["options.variant=published"],
        "HBA2": ["options.variant=published", "options.forcing_basis=laplacian"],
        "VAR": ["model=poisson_var"],
        "default": [],
    }
    when, rows = [f"options.target={year}", f"options.hindcast={str(year < 2009).lower()}"], {}
    for name, overrides in models.items():
        short = ["sampler.chains=2", "sampler.draws=600", "sampler.cores=1"]
        fit = eb.read_spec(CASE, when + short + overrides).fit(progressbar=False)
        results = fit.results()
        keys = ("max_rhat", "min_ess_bulk", "sampling_seconds")
        rows[name] = fit.scores().iloc[0].to_dict() | {key: results[key] for key in keys}
    table = pd.concat([pd.DataFrame.from_dict(rows, orient="index"), fit.scores()[1:]])
    print(f"\n{year}\n{table.round(3).to_string()}")
    assert all(row["max_rhat"] < 1.1 and row["correlation"] > 0.65 for row in rows.values())
