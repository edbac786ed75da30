"""Fits of a survey with a table of its own: times, fields, weights, detection and backtests."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats
from scipy.spatial.distance import cdist
from typer.testing import CliRunner

import envbayes as eb
from envbayes.cli import app
from envbayes.inference.distributions.families import get_family
from envbayes.models.abundance import simulate, simulate_survey
from envbayes.models.abundance.prediction.completion import complete
from helpers import ROOT, assert_mean

RUN = {"seed": 1, "draws": 300, "tune": 200, "chains": 2, "progressbar": False}
FIELD = {"formula": "depth + I(depth**2)", "spatial": "matern", "n_nodes": 30}
YEARS = ["2001", "2002", "2003"]


def simulated(family):
    survey, cells, totals = simulate_survey(
        grid_shape=(15, 15), n_points=450, n_times=3, family=family, time_sd=0.3, seed=2
    )
    return survey, cells.assign(region=np.where(cells.x < 5, "W", "E")), totals


@pytest.fixture(scope="module", params=["tweedie", "delta_gamma"])
def trawls(request):
    survey, cells, totals = simulated(request.param)
    kind = "ar1" if request.param == "tweedie" else "none"
    model = eb.Abundance(
        cells, survey=survey, time="year", family=request.param, spatiotemporal=kind, **FIELD
    )
    return model.fit(**RUN), cells, totals


def test_each_time_has_its_own_total(trawls):
    fit, _, truth = trawls
    results, survey = fit.results(), fit.model.data.survey
    assert "total" not in results and list(results["by_time"]) == YEARS
    for number, (year, total) in enumerate(results["by_time"].items()):
        draws = np.log(fit.prediction.at(year).draws()[..., 0, 0])
        assert abs(np.log(truth[int(year)]) - draws.mean()) < 4 * draws.std() < 0.8
        assert total["mean"] == pytest.approx(fit.cells().loc[year].expected.sum())
        assert total["mean"] == pytest.approx(
            sum(r["total"]["mean"] for r in total["regions"].values())
        )
        at = survey.time_index == number
        plain = 225 * survey.response[at].sum() / survey.exposure[at].sum()
        assert total["baseline"] == pytest.approx(plain)
    assert fit.check()["baseline"].passed and fit.check()["tail"].passed
    chunks = [chunk for chunk in fit.cell_draws() if chunk.time == "2002"]
    summed = xr.concat(chunks, "cell").sum("cell")
    np.testing.assert_allclose(summed, fit.prediction.at(2002).draws()[..., 0, 0])
    with pytest.raises(eb.InputError, match="Use one of 2001, 2002, 2003"):
        fit.plot_map(time=1999)


def test_new_places_and_times_are_predicted(trawls):
    fit, cells, _ = trawls
    some = cells.iloc[::-7]
    known = fit.cells().loc["2002"].loc[some.cell.astype(str)]
    found = fit.predict(some.assign(year=2002, area=3)).cells()
    assert set(found.index.get_level_values("time")) == {"2002"}
    np.testing.assert_allclose(found.density, known.density)
    np.testing.assert_allclose(found.expected, 3 * known.expected)
    np.testing.assert_allclose(found.hull_ratio, known.hull_ratio)
    nudged = fit.predict(some.assign(x=some.x + 0.01)).cells().loc["2002"].density
    assert (nudged.to_numpy() != known.density).all()
    np.testing.assert_allclose(nudged, known.density, rtol=0.03)
    with pytest.raises(eb.InputError, match="far beyond the fitted map"):
        fit.predict(some.assign(x=some.x * 1000))


def test_the_hull_is_that_of_the_public_function(trawls):
    fit, cells, _ = trawls
    data = fit.model.data
    points = data.survey.frame.assign(area=1.0)
    if data.spatiotemporal != "none":
        points = points[points.year == "2003"]
    ratios = fit.predict(points.assign(year=2003)).cells()
    assert ratios.inside_hull.all() and ratios.hull_ratio.max() == pytest.approx(1)
    means = xr.concat([chunk for chunk in fit.cell_draws() if chunk.time == "2003"], "cell")
    variance = eb.hull(means, np.ones(len(cells), bool), link="log", scale="response")["variance"]
    ours = fit.cells().loc["2003"].hull_ratio
    np.testing.assert_allclose(ours / ours.max(), variance / variance.max())


def test_the_outputs_are_written_and_a_saved_fit_predicts_the_same(trawls, tmp_path):
    fit, cells, _ = trawls
    eb.write_outputs(fit, tmp_path)
    loaded = eb.load(tmp_path)
    assert loaded.results() == fit.results()
    pd.testing.assert_frame_equal(loaded.predict(cells).cells(), fit.cells())
    table = pd.read_csv(tmp_path / "cells.csv")
    assert list(table)[:2] == ["time", "cell"] and len(table) == 3 * 225
    ax = Figure().subplots()
    fit.plot_index(ax=ax)
    medians = [total["q50"] for total in fit.results()["by_time"].values()]
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), np.c_[[2001, 2002, 2003], medians])
    drawn = fit.plot_map(time=2002).axes[0].collections[0].get_array()
    assert drawn.max() == fit.cells().loc["2002"].density.max()
    replicates = fit.posterior_predictive(thin=3).posterior_predictive["response"]
    assert replicates.mean() == pytest.approx(fit.model.data.survey.response.mean(), rel=0.15)


def test_more_draws_give_a_new_prediction(trawls):
    fit = trawls[0]
    longer = fit.extend(50, progressbar=False)
    assert longer.prediction.draws().sizes["draw"] == 350
    np.testing.assert_allclose(
        longer.prediction.draws()[:, :300, :, 0, 0], fit.prediction.draws()[..., 0, 0]
    )


def test_format_8_opens():
    """It was written once, from simulated data, and is never made again."""
    fit = eb.load(ROOT / "tests/fixtures/abundance-survey-format-8.nc")
    expected = pd.read_csv(ROOT / "tests/fixtures/abundance-survey-format-8.csv")
    np.testing.assert_allclose(fit.cells()["mean"], expected["mean"])
    np.testing.assert_allclose(
        fit.predict(fit.model.data.cells.rows).cells()["mean"], expected["mean"]
    )
    assert fit.report().answer


def test_cells_may_change_with_time_and_lie_across_the_date_line():
    survey, cells, _ = simulated("negative_binomial")

    def degrees(table):
        return table.assign(lon=(table.x / 10 + 359.3) % 360 - 180, lat=table.y / 10).drop(
            columns=["x", "y"]
        )

    by_year = pd.concat(
        [cells.assign(year=2001), cells.assign(year=2002, area=2.0), cells[:100].assign(year=2003)]
    )
    options = {"time": "year", "family": "negative_binomial"} | FIELD
    fit = eb.Abundance(degrees(by_year), survey=degrees(survey), **options).fit(**RUN)
    flat = eb.Abundance(cells, survey=survey, **options).fit(**RUN)
    assert fit.cells().groupby("time").size().tolist() == [225, 225, 100]
    for year, factor, rows in (("2001", 1, 225), ("2002", 2, 225), ("2003", 1, 100)):
        expected = factor * flat.cells().loc[year].expected[:rows].sum()
        assert fit.results()["by_time"][year]["mean"] == pytest.approx(expected, rel=0.05)
    kilometres = np.median(fit.draws("spatial_range")) / np.median(flat.draws("spatial_range"))
    assert kilometres == pytest.approx(11.1, rel=0.25)
    assert len(fit.totals({"two": [1, 200]}).xs(("two", "total"), level=[1, 2]).n_cells) == 3
    assert len(fit.plot_map().axes) == 4


def test_the_fields_priors_are_honoured():
    survey, cells, _ = simulated("poisson")
    wanted = {
        "spatial_range": 2.0,
        "spatial_sd": 3.0,
        "spatiotemporal_sd": 0.1,
        "time_precision": 9,
    }
    priors = {
        name: eb.Prior("LogNormal", mu=np.log(at), sigma=0.001) for name, at in wanted.items()
    }
    priors["time_correlation"] = eb.Prior("Uniform", lower=0.2, upper=0.201)
    options = {"time": "year", "family": "poisson", "spatiotemporal": "ar1", "priors": priors}
    fit = eb.Abundance(cells, survey=survey, **options, **FIELD).fit(**RUN)
    for name, at in (wanted | {"time_correlation": 0.2}).items():
        assert fit.draws(name).mean() == pytest.approx(at, rel=0.01)


@pytest.mark.parametrize("two_tables", [False, True])
def test_detection_scales_the_total_and_adds_its_error(two_tables):
    cells = simulate(grid_shape=(15, 20), n_surveyed=200, effort=1, family="poisson", seed=4).cells
    tables = {"cells": cells}
    if two_tables:
        tables = {"cells": cells.drop(columns=["count", "effort"]), "survey": cells.dropna()}
    model = eb.Abundance(**tables, formula="x1 + x2 + x3", family="poisson")
    plain, known, unsure = (
        model.with_options(**options).fit(**RUN)
        for options in ({}, {"detection": 0.5}, {"detection": 0.5, "detection_se": 0.05})
    )
    totals = [fit.totals().iloc[0] for fit in (plain, known, unsure)]
    assert totals[1].q50 == pytest.approx(2 * totals[0].q50, rel=0.01)
    assert totals[1].baseline == pytest.approx(2 * totals[0].baseline)
    assert totals[2].baseline_se == pytest.approx(
        np.hypot(totals[1].baseline_se, totals[1].baseline / 10)
    )
    errors = [float(np.log(fit.prediction.draws()[..., 0, 0]).std()) for fit in (known, unsure)]
    assert errors[1] == pytest.approx(np.hypot(errors[0], 0.1), rel=0.1)
    np.testing.assert_allclose(unsure.cells().hull_ratio, plain.cells().hull_ratio)
    assert "probability 0.5" in unsure.report().method[0]


@pytest.mark.parametrize("name", ["poisson", "negative_binomial", "negative_binomial_1", "tweedie"])
@pytest.mark.parametrize("effort", [0.3, 1.0, 2.5])
def test_a_completed_cell_has_the_mean_of_one_pass(name, effort):
    family, rng = get_family(name), np.random.default_rng(0)
    params = dict.fromkeys(family.parameters, 0.5) | {"power": 1.5}
    predictor = np.full((20_000, 1), 1.5)
    count = family.draw(predictor + np.log(effort), params, rng).astype(float)
    whole = complete(family, count, np.full_like(count, effort), predictor, params, rng)[0]
    assert_mean(whole.T, np.exp(1.5))
    if effort == 1:
        np.testing.assert_array_equal(whole, count)
    if name == "negative_binomial_1" and effort < 1:  # schools elsewhere in the cell are unrelated
        assert abs(stats.pearsonr(count[:, 0], (whole - count)[:, 0])[0]) < 0.03
        assert whole.var() == pytest.approx(3 * np.exp(1.5), rel=0.08)


def test_a_backtest_leaves_out_whole_blocks_and_beats_the_expansion(tmp_path):
    survey, _, _ = simulated("negative_binomial")
    survey["gear"] = np.where(survey.index == 7, "rare", np.where(survey.index % 2, "a", "b"))
    survey.to_csv(tmp_path / "tows.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        'model = "abundance"\n[data.survey]\nfile = "tows.csv"\ntime = "year"\n'
        '[options]\nformula = "depth + gear"\nspatial = "matern"\nn_nodes = 30\n'
        "[sampler]\nseed = 1\ndraws = 200\ntune = 150\nchains = 2\n"
        "[backtest]\nfolds = 3\nblock_size = 2.5\n"
    )
    arguments = ["backtest", str(tmp_path / "spec.toml"), "-q", "-o", str(tmp_path / "out")]
    assert CliRunner().invoke(app, arguments, catch_exceptions=False).exit_code == 0
    results = json.loads((tmp_path / "out/results.json").read_text())
    assert results["crps"] < 0.9 * results["baselines"]["plain_expansion"]["crps"]
    assert results["coverage_95"] > 0.9 and "not scored: 8." in results["notes"][-1]

    rows = pd.read_csv(tmp_path / "out/predictions.csv")
    np.testing.assert_array_equal(rows.observed, survey["count"][rows.point - 1])
    blocks = rows.groupby("block")
    assert (blocks.fold.nunique() == 1).all() and blocks.x.agg(np.ptp).max() < 2.5
    point = rows[rows.fold == rows.fold[rows.block == rows.block.max()].iloc[0]].iloc[0]
    others = survey[
        (survey.year == point.time) & ~survey.index.isin(rows.point[rows.fold == point.fold] - 1)
    ]
    plain = (
        others["count"].sum() / others.surveyed_area.sum() * survey.surveyed_area[point.point - 1]
    )
    assert point.plain_mean == pytest.approx(plain, rel=0.05)  # the unscored point may be in either


def test_a_fold_never_sees_its_own_responses():
    cells = simulate(grid_shape=(12, 12), n_surveyed=80, effort=0.5, seed=4).cells
    model = eb.Abundance(cells, formula="x1", family="negative_binomial")
    first = model.backtest(2, **RUN).predictions
    out = cells.cell.astype(str).isin(first.cell[first.fold == 1])
    changed = cells.assign(count=cells["count"] * np.where(out, 20, 1))
    backtest = model.with_options(cells=changed).backtest(2, **RUN)
    columns, own = ["mean", "upper", "plain_mean"], first.fold == 1
    pd.testing.assert_frame_equal(backtest.predictions[own][columns], first[own][columns])
    assert not backtest.check()["coverage"].passed
    places = [first.loc[first.fold == fold, ["x", "y"]] for fold in (1, 2)]
    gap = np.median([*cdist(*places).min(axis=0), *cdist(*places).min(axis=1)])
    assert f"lay {gap:.2g} from the nearest one fitted" in backtest.report().answer[1]
    with pytest.raises(eb.InputError, match="too few for 5 folds"):
        model.backtest(block_size=100)
    with pytest.raises(eb.InputError, match="needs positions"):
        eb.Abundance(cells.drop(columns=["x", "y"])).backtest()
