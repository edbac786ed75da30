import json

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import stats
from typer.testing import CliRunner

import envbayes as eb
from envbayes.cli import app
from envbayes.models.abundance import simulate
from envbayes.models.abundance.prediction.completion import complete
from helpers import ROOT, assert_mean

FORMULA = "(x1 + x2 + x3)**2 + I(x1**2) + I(x2**2) + I(x3**2)"
RUN = {"seed": 1, "draws": 400, "tune": 200, "chains": 2, "progressbar": False}
SMALL = {"grid_shape": (15, 20), "n_surveyed": 120, "seed": 4}


def noise_params(family, precision):
    return dict.fromkeys(family.parameters, precision)


@pytest.fixture(scope="module")
def example():
    example = simulate(**SMALL, effort=0.3, noise_precision=3)
    example.cells["region"] = np.select([example.cells.x < 5, example.cells.x > 9], ["W", "E"], "")
    return example


@pytest.fixture(scope="module")
def fit(example):
    return eb.Abundance(example.cells, formula=FORMULA).fit(**RUN)


@pytest.fixture(scope="module")
def spatial(example):
    cells = example.cells.assign(soil=np.where(example.cells.y % 3, "clay", "$and$"))
    return eb.Abundance(cells, formula="x1 + soil", smooth="x2", spatial="rsr").fit(**RUN)


@pytest.mark.parametrize(
    "family", ["poisson_lognormal", "negative_binomial", "poisson", "presence"]
)
@pytest.mark.validation
def test_each_family_recovers_its_truth(family, tmp_path):
    presence = family == "presence"
    made = simulate(
        n_surveyed=400,
        family=family,
        noise_precision=2,
        intercept=2.5 - 2 * presence,
        effort=0.4,
        seed=4,
    )
    fit = eb.Abundance(
        made.cells, formula=FORMULA, family=family, link="cloglog" if presence else None
    ).fit(**RUN)
    table, truth = fit.coefficients(), made.truth
    assert (abs(table["mean"] - truth["coefficients"].to_series()) < 4 * table.sd).all()
    animals = truth["abundance"].clip(max=1 if presence else None).to_numpy()
    draws, cells = fit.prediction.draws()[..., 0, 0], fit.cells()
    assert abs(draws.mean() - animals.sum()) < 4 * draws.std()
    if not presence:
        assert abs(fit.summary()["mean"].get("noise_precision", 2) - 2) < 1
        assert ((cells.lower <= animals) & (animals <= cells.upper)).mean() > 0.93
    eb.write_outputs(fit, tmp_path)
    assert fit.check()["extrapolation"].passed


@pytest.mark.parametrize(
    "options",
    [
        {"family": "poisson_lognormal"},
        {"family": "negative_binomial"},
        {"family": "presence"},
        {"family": "presence", "link": "cloglog"},
    ],
)
def test_a_cell_is_completed_as_thinning_it_would_have_it(example, options):
    family, rng = eb.Abundance(example.cells, **options).data.family, np.random.default_rng(0)
    hidden = {"logit": "negative_binomial", "cloglog": "poisson"}.get(family.link)
    counter = eb.Abundance(example.cells, family=hidden).data.family if hidden else family
    predictor, precision = np.full((1, 40_000), 0.5), np.ones(40_000)
    whole = counter.draw(predictor, noise_params(counter, precision), rng)[0]
    seen = rng.binomial(whole, 0.3)
    whole = whole.clip(max=1) if hidden else whole
    params = noise_params(family, precision)
    assert_mean(whole, family.mean(predictor, params)[0, 0])
    for count in (0, 2) if not hidden else (0,):
        exact = whole[seen == count]
        drawn = complete(
            family, np.array([[count + 0.0]]), np.full_like(predictor, 0.3), predictor, params, rng
        )
        for values in drawn[: 2 - bool(hidden)]:
            assert_mean(values, exact.mean(), stats.sem(exact))


def test_totals_add_up_the_cells(fit, example):
    draws, cells = xr.concat(list(fit.cell_draws()), "cell"), fit.cells()
    totals, surveyed = fit.prediction.draws(), example.cells.dropna(subset="count")
    assert list(cells.index) == [*map(str, example.cells.cell)]
    np.testing.assert_allclose(draws.mean(("chain", "draw")), cells["mean"])
    assert (
        draws.sel(cell=surveyed.cell.astype(str).tolist()) >= surveyed["count"].to_numpy()
    ).all()
    east = (example.cells.region == "E").to_numpy()
    for region, part, some in (
        ("all cells", "total", east | True),
        ("E", "inside_hull", east & cells.inside_hull),
    ):
        np.testing.assert_array_equal(
            totals.sel(region=region, part=part), draws[..., np.asarray(some)].sum("cell")
        )
    named = fit.totals({"east": example.cells.cell[east]})
    pd.testing.assert_frame_equal(named.loc["east"], fit.totals().loc["E"])
    assert named.baseline["all cells", "total"] == pytest.approx(
        surveyed["count"].mean() / 0.3 * 300
    )
    with pytest.raises(eb.InputError, match="east: 999 are not fitted cells"):
        fit.totals({"east": [1, 999]})


def test_prob_sets_every_interval(fit, example):
    east = {"east": example.cells.cell[example.cells.region == "E"]}
    for table in (
        fit.cells,
        fit.totals,
        fit.coefficients,
        fit.effects,
        fit.rootogram,
        lambda prob: fit.totals(east, prob),
        lambda prob: fit.predict(example.cells, prob).cells(),
    ):
        narrow, wide = table(prob=0.5), table(prob=0.95)
        assert (narrow.lower >= wide.lower).all() and (narrow.upper <= wide.upper).all()
        assert (narrow.upper < wide.upper).any()
        ends = ["lower", "upper"]
        pd.testing.assert_frame_equal(narrow.drop(columns=ends), wide.drop(columns=ends))
        with pytest.raises(eb.InputError, match=r"write 0\.9 for 90%"):
            table(prob=90)
    draws = xr.concat(list(fit.cell_draws()), "cell")
    upper = draws.quantile(0.75, ("chain", "draw"), method="inverted_cdf")
    np.testing.assert_array_equal(fit.cells(prob=0.5).upper, upper)
    totals = fit.totals(prob=0.9)
    assert totals.lower.equals(totals.q05) and totals.upper.equals(totals.q95)


def test_plots_name_their_prob_and_draw_on_a_callers_axes(fit):
    ax = Figure().subplots()
    assert fit.plot_rootogram(prob=0.5, ax=ax) is ax.figure
    assert "50% of replicates" in ax.get_legend_handles_labels()[1]
    tops = [segment[1, 1] for segment in ax.collections[0].get_segments()]
    np.testing.assert_array_equal(tops, fit.rootogram(prob=0.5).upper)
    assert "50% interval" in fit.plot_effects(prob=0.5).axes[0].get_legend_handles_labels()[1]
    labels = [text.get_text() for text in fit.plot(prob=0.5).findobj(Text)]
    assert "50% interval's width" in labels


def test_the_hull_is_that_of_the_public_function(fit, monkeypatch):
    monkeypatch.setattr("envbayes.models.abundance.prediction.draws.CHUNK", 30_000)
    cells, model = fit.predict(fit.model.data.cells.rows).cells(), fit.model
    linear = (model.data.terms.design(model.prepared, model.data.cell_rows) @ fit.weights).T
    for method in ("delta", "variance"):
        found = eb.hull(linear, fit.cells().surveyed, link="log", method=method)
        np.testing.assert_allclose(fit.cells()[f"{method}_ratio"], found.ratio)
        np.testing.assert_allclose(cells[f"{method}_ratio"], found.ratio)
    assert cells.inside_hull[fit.cells().surveyed].all()


def test_area_and_effort_reach_new_cells(spatial):
    cells = spatial.model.data.cells.rows.iloc[::-3]
    plain, larger = (
        spatial.predict(cells.assign(area=area, effort=0.25)).cells() for area in (1, 8)
    )
    np.testing.assert_allclose(plain.expected, spatial.cells().expected[plain.index])
    np.testing.assert_allclose(larger.expected, 8 * plain.expected)
    np.testing.assert_allclose(larger.expected_count, 2 * plain.expected)
    assert larger["mean"].sum() == pytest.approx(larger.expected.sum(), rel=0.05)
    for new, message in (
        (cells.drop(columns="area"), "no column 'area'"),
        (cells.assign(cell=lambda t: "n" + t.cell), "are not fitted cells"),
        (cells.assign(soil="peat"), "category that the model has no term for"),
    ):
        with pytest.raises(eb.InputError, match=message):
            spatial.predict(new)


def test_units_order_and_cores_change_nothing(fit, example):
    shuffled = example.cells.sample(frac=1, random_state=1)
    shuffled = shuffled.rename(columns={"effort": "seen"})
    other = eb.Abundance(shuffled, formula=FORMULA, surveyed_area="seen").fit(**RUN, cores=1)
    pd.testing.assert_frame_equal(other.cells().loc[fit.cells().index], fit.cells())
    assert list(other.cells().index) == [*map(str, shuffled.cell)]
    metres = example.cells.assign(area=6e8, x1=lambda t: 1000 * t.x1 + 5000)
    draws = eb.Abundance(metres, formula=FORMULA).fit(**RUN).prediction.draws()[..., 0, 0]
    known = fit.prediction.draws()[..., 0, 0]
    assert_mean(np.log(draws), float(np.log(known).mean()), float(np.log(known).std()) / 20)


def test_extrapolation_and_misfit_are_warned_of(example):
    cells = example.cells.copy()
    slope = eb.Abundance(cells, formula="x1").laplaces[0].weights[1]
    far = cells.index[cells["count"].isna()][:20]
    cells.loc[far, "x1"] = ((slope * cells.x1).max() + 1) / slope  # richer than any other cell
    fit = eb.Abundance(cells, formula="x1", family="poisson").fit(**RUN)
    assert not fit.cells().inside_hull.iloc[far].any()
    assert {"extrapolation", "dispersion"} <= {check.name for check in fit.check().failures}
    assert "safer figure" in fit.report().answer[1]
    assert not fit.effects().sampled.all()


def test_neighbours_from_positions_pairs_or_a_gal_file(example, tmp_path):
    graph = eb.Neighbours.lattice(15, 20, diagonal=True)
    rows = [
        f"{n} {len(row)}\n{' '.join(map(str, row))}"
        for n, row in enumerate(graph.matrix.tolil().rows)
    ]
    (tmp_path / "map.gal").write_text("\n".join(["300", *rows]))
    ways = {}, {"neighbours": graph.pairs + 1}, {"neighbours": eb.read_edges(tmp_path / "map.gal")}
    for way in (*ways, {"neighbour_distance": 1.5}):
        found = eb.Abundance(example.cells, spatial="rsr", **way).data.neighbours.graph
        np.testing.assert_array_equal(found.pairs, graph.pairs)
    apart = graph.pairs[((graph.pairs % 20 < 9).sum(axis=1) != 1) & (graph.pairs[:, 0] > 0)] + 1
    model = eb.Abundance(example.cells, apart, spatial="rsr", moran_threshold=0.8)
    assert model.data.neighbours.graph.n_islands == 3
    assert any("no neighbour to borrow from: 1." in note for note in model.notes)
    assert model.prepared["moran"].min() > 0.8
    assert model.fit(**RUN).results()["max_rhat"] < 1.05


def test_the_published_variant_has_the_papers_defaults(example):
    model = eb.Abundance(example.cells, spatial="rsr", variant="published")
    assert model.priors["coefficient_precision"] == 0.01
    assert model.priors["spatial_precision"] == eb.Prior("Gamma", alpha=1, beta=0.01)
    assert 0.5 < model.prepared["moran"].min() < 0.52
    assert "log_density" in model.graph


def test_every_prior_is_honoured(spatial):
    wanted = {"noise_precision": 7, "smooth_precision": 30, "spatial_precision": 0.02}
    wanted["coefficient_precision"] = 0.3
    priors = {
        name: eb.Prior("LogNormal", mu=np.log(at), sigma=0.001) for name, at in wanted.items()
    }
    fit = spatial.model.with_priors(priors).fit(**RUN)
    for name, at in wanted.items():
        assert fit.draws(name).mean() == pytest.approx(at, rel=0.01)
    bounded = eb.Prior("Uniform", lower=[1, -2, 0], upper=[1.5, -1.9, 0.1])
    table = spatial.model.with_priors(coefficients=bounded).fit(**RUN).coefficients()
    assert ((table.lower > bounded["lower"]) & (table.upper < bounded["upper"])).all()


def test_loo_and_replicates_draw_new_noise(fit, spatial):
    comparison = eb.compare({"true": fit, "other": spatial}, progressbar=False)
    assert comparison.loo.index[0] == "true"
    assert comparison.loo.doubtful["true"] <= 5
    replicates = fit.posterior_predictive(thin=2).posterior_predictive["count"]
    assert replicates.shape == (2, 200, 120)
    assert (replicates.var(("chain", "draw")) / replicates.mean(("chain", "draw"))).median() > 1.5
    assert np.isfinite(az.loo(fit.log_likelihood(1)).elpd)
    assert fit.rootogram().observed.sum() == pytest.approx(fit.rootogram().expected.sum())


def test_a_loaded_fit_predicts_as_the_original_did(spatial, tmp_path):
    eb.write_outputs(spatial, tmp_path)
    loaded, new = eb.load(tmp_path), spatial.model.data.cells.rows
    assert loaded.results() == spatial.results()
    pd.testing.assert_frame_equal(loaded.predict(new).cells(), spatial.predict(new).cells())
    pd.testing.assert_frame_equal(loaded.effects(), spatial.effects())
    assert loaded.model.with_options(spatial="none").priors.keys() < spatial.model.priors.keys()


def test_format_4_opens():
    """It was written once, from simulated data, and is never made again."""
    fit = eb.load(ROOT / "tests/fixtures/abundance-format-4.nc")
    expected = pd.read_csv(ROOT / "tests/fixtures/abundance-format-4.csv")
    np.testing.assert_allclose(fit.cells()["mean"], expected["mean"])
    np.testing.assert_allclose(
        fit.predict(fit.model.data.cells.rows).cells().expected, expected.expected
    )
    assert fit.report().answer


def test_the_demo_and_the_starter_spec_run(tmp_path):
    runner = CliRunner()
    assert runner.invoke(app, ["demo", "abundance", "-q", "-o", str(tmp_path)]).exit_code == 0
    assert json.loads((tmp_path / "results.json").read_text())["converged"]
    starter = runner.invoke(app, ["init", "abundance"]).output
    assert '# from = "from"' in starter
    spec = tmp_path / "example/starter.toml"
    spec.write_text(starter.replace("table.csv", "simulated_cells.csv"))
    assert len(eb.read_spec(spec).model.data.cells.surveyed) == 90


def change(column, value, surveyed=True):
    def edit(cells):
        cells = cells.astype({column: object})
        cells.loc[cells.index[(cells["count"] > 0) == surveyed][:2], column] = value
        return cells

    return edit


@pytest.mark.parametrize(
    ("edit", "options", "message"),
    [
        (change("effort", None), {}, r"\(cell \d+\), column 'effort'.*no effort.*\(cell \d+\)"),
        (change("effort", 0), {}, "no effort for the cell's count"),
        (lambda t: t.assign(effort=1e6 * t.effort), {}, "100 times the whole cell.*surveyed_area"),
        (change("area", None, False), {}, "column 'area'.*is missing"),
        (change("area", 0), {}, "no room for the count"),
        (change("count", 1.5), {}, 'is not a count.*"tweedie" or "delta_gamma"'),
        (change("cell", "Total"), {}, "is a total, not a cell"),
        (change("cell", 300), {}, "listed twice"),
        (change("x1", None, False), {"smooth": "x1"}, r"\(cell \d+\), column 'x1'.*is missing"),
        (change("x1", -9999, False), {"formula": "x1"}, "looks like a missing code"),
        (lambda t: t.assign(count=0 * t["count"]), {}, "zero in every surveyed cell"),
        (
            lambda t: t.assign(z=t.x1 - 2 * t.x3),
            {"formula": "x1 + x2 + x3 + z"},
            "z is collinear with x1, x3 ",
        ),
        (
            lambda t: t.assign(z=np.where(t.effort > 0, "a", "b")),
            {"formula": "z"},
            r"z\[T.b\] is zero in every",
        ),
        (lambda t: t.drop(columns=["x", "y"]), {"spatial": "rsr"}, "needs neighbours"),
        (None, {"neighbours": [(1, 2), (2, 999)]}, "999 are not among the cells"),
        (None, {"formula": "x1 + count"}, "is the count"),
        (None, {"formula": "s(x1)"}, "under `smooth`"),
        (None, {"smooth": "area"}, "three or more values"),
        (None, {"smooth": "x1", "knots": {"x1": [500, 501]}}, "out of its knots' reach"),
        (None, {"family": "presence", "method": "gibbs"}, "only for family"),
        (None, {"n_vectors": 5, "moran_threshold": 0.5}, "not both"),
        (None, {"area": "aera"}, "Did you mean 'area'"),
        (
            None,
            {"priors": {"coefficients": eb.Prior("Normal", sigma=[1, 2])}},
            "one for each of Intercept",
        ),
    ],
)
def test_bad_input(example, edit, options, message):
    with pytest.raises(eb.InputError, match=message):
        eb.Abundance(edit(example.cells) if edit else example.cells, **options)


def test_what_is_adapted_is_noted(example, tmp_path):
    cells = change("count", None)(example.cells)
    model = eb.Abundance(cells, family="presence", priors={"noise_precision": 2})
    for note, words in zip(
        model.notes, ("effort but no count", "as a presence", "no use"), strict=True
    ):
        assert words in note
    model.fit(**RUN).save(tmp_path / "fit.nc")
    assert eb.load(tmp_path).model.notes == model.notes
    assert "whole cell" in eb.Abundance(example.cells.drop(columns="effort")).notes[0]
