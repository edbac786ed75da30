import json

import arviz as az
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import envbayes as eb
from envbayes.models.colocation import simulate
from envbayes.models.colocation.graph import mismatch_variance
from helpers import ROOT

SPEC = """model = "colocation"
data.ground.file = "earlinet"
data.satellite.file = "caliop"
data.matching = { n_levels = 60, lengths = [5, 25, 45, 105] }
sampler = { seed = 1, chains = 2, tune = 250, draws = 300 }
"""


@pytest.fixture(scope="module")
def run():
    return simulate((14, 14), (25, 45), lengths=(5, 25, 45, 105), n_levels=60, noise=0.3, seed=2)


@pytest.fixture(scope="module")
def matched(run, tmp_path_factory):
    run.write(folder := tmp_path_factory.mktemp("overpasses"))
    (folder / "spec.toml").write_text(SPEC)
    return eb.read_spec(folder / "spec.toml").fit(progressbar=False)


def published(pairs, **options):
    return eb.Colocation(pairs, variant="published", **options).fit(seed=1)


def test_files_give_back_the_best_length_and_the_mismatch(run, matched):
    results = matched.results()
    assert results["best_smoothing"] == results["model_least_mismatch"] == {"S1": 25, "S2": 45}
    for name in ("mismatch_variance", "bias", "satellite_scale"):
        draws = matched.draws(name)
        assert (abs(draws.mean(axis=0) - run.truth[name].values) < 4 * draws.std(axis=0)).all(), (
            name
        )
    draws = matched.draws("mismatch_variance")
    assert (draws.std(axis=0) < 0.4 * draws.mean(axis=0)).all()  # at most 0.31, in long runs
    assert results["ground_scale"]["lower"] < 1 < results["ground_scale"]["upper"]
    totals = matched.mismatch().groupby(["station", "zone"]).probability_best.sum()
    np.testing.assert_allclose(totals, 1)


def test_outputs_and_replicates(matched, tmp_path):
    eb.write_outputs(matched, tmp_path)
    report = (tmp_path / "report.html").read_text()
    assert "cannot identify those covariances" in report and "grows as the signal" in report
    again = published(eb.read_table(tmp_path / "pairs.csv")).results()["rmse"]
    for station, values in json.loads((tmp_path / "results.json").read_text())["rmse"].items():
        assert values == pytest.approx(again[station])
    idata = matched.posterior_predictive(3)
    below = (idata.posterior_predictive.dataset < idata.observed_data.dataset).mean(
        ["chain", "draw"]
    )
    assert 0.4 < below.profile_rmse.mean() < 0.6 and 0.1 < below.profile_rmse.std() < 0.33
    assert az.loo(matched.log_likelihood(3)).n_data_points == 28


def test_the_papers_statistics_are_those_of_the_table(run):
    pairs = run.pairs.sample(frac=0.9, random_state=1).assign(satellite_uncertainty=3e-7)
    fit, squares = published(pairs), (pairs.satellite - pairs.ground) ** 2
    expected = squares.groupby([pairs.station, pairs.smoothing]).mean()
    assert fit.results()["rmse"]["S2"]["45"] == pytest.approx(expected["S2", 45] ** 0.5, 1e-12, 0)
    zone = pd.cut(pairs.altitude, [0, 2500, 5500, 1e5])
    by_zone = squares.groupby([pairs.station, zone, pairs.smoothing]).mean()
    np.testing.assert_allclose(fit.rmse().query("zone != 'all'").rmse, by_zone**0.5)
    stated = (pairs.ground_uncertainty**2).groupby([pairs.station, pairs.smoothing]).mean() + 9e-14
    budget = fit.budget().query("zone == 'all'")
    np.testing.assert_allclose(budget.mismatch_variance, expected - stated)
    assert budget.negative.any() and not fit.check()["budget"].passed
    assert fit.results()["rmse_upper"] == published(pairs[::-1]).results()["rmse_upper"]


def test_intervals_treat_the_profile_as_the_unit(run):
    """Levels that only repeat others add no information."""
    repeated = pd.concat([run.pairs, run.pairs.assign(altitude=run.pairs.altitude + 1e-3)])
    np.testing.assert_allclose(published(repeated).rmse().lower, published(run.pairs).rmse().lower)
    lone = published(run.pairs[run.pairs.profile == run.pairs.profile[0]])
    assert lone.rmse().lower.isna().all() and not lone.check()["profiles"].passed


def test_units_change_nothing_but_the_scale(run):
    columns = run.pairs.filter(regex="satellite|ground")
    small, large = (eb.Colocation(one) for one in (run.pairs, run.pairs.assign(**columns * 1e6)))
    np.testing.assert_allclose(small.data.bands.squares, large.data.bands.squares)
    assert large.data.bands.unit == pytest.approx(1e6 * small.data.bands.unit)


def test_gaps_are_noted(run):
    pairs = run.pairs.copy()
    pairs.loc[:4, "ground"] = pairs.loc[70:72, "satellite_uncertainty"] = np.nan
    notes = " ".join(eb.Colocation(pairs, zones=[2500, 20_000]).notes)
    for words in ("5 rows lack", "3 rows have no satellite", "from 20 km", "the model does not"):
        assert words in notes


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: pd.concat([rows, rows[:1]]), "twice for this profile"),
        (lambda rows: rows.assign(altitude=rows.altitude / 1000), "looks like km"),
        (lambda rows: rows.assign(smoothing=rows.smoothing * 1000), "not a length in km"),
        (lambda rows: rows.assign(satellite=rows.satellite * 1000), "both in one unit"),
        (lambda rows: rows.assign(ground=rows.ground.mask(rows.index == 3, -9999)), "missing code"),
        (lambda rows: rows.assign(ground_uncertainty=-1e-8), "is negative"),
        (lambda rows: rows.drop(columns="profile"), "no column 'profile'"),
        (lambda rows: rows.assign(ground=rows.satellite), "are the same"),
    ],
)
def test_bad_tables_are_refused(run, change, message):
    with pytest.raises(eb.InputError, match=message):
        eb.Colocation(change(run.pairs))


def test_a_saved_fit_of_format_4_opens():
    fit = eb.load(ROOT / "tests/fixtures/colocation-format-4.nc")
    expected = pd.read_csv(ROOT / "tests/fixtures/colocation-format-4.csv")
    np.testing.assert_allclose(fit.mismatch()[["mean", "upper"]], expected[["mean", "upper"]])
    assert fit.report().answer


def test_a_fit_saved_before_the_signal_keeps_its_form(saved, tmp_path):
    saved.save(tmp_path / "fit.nc")
    for fit in (saved, eb.load(tmp_path)):
        assert not {"signal_exponent", "ground_scale", "station_curve_spread"} & {*fit.model.priors}
        data = fit.model.data
        again = mismatch_variance(np, data.bands, data.effects, next(fit._each_draw(None)))
        np.testing.assert_allclose(again, fit.draws("mismatch_variance")[0], 1e-5)
    assert "signal_exponent" in saved.model.with_options().priors


def test_a_prior_for_the_curves_holds_for_stations_and_zones(run):
    assert eb.Colocation(run.pairs, priors={"curve_spread": 0}).priors["station_curve_spread"] == 0


@pytest.fixture(scope="module")
def saved():
    return eb.load(ROOT / "tests/fixtures/colocation-format-4.nc")


def test_the_variant_chooses_the_method_unless_it_is_set(run, tmp_path):
    model = eb.Colocation(run.pairs, method="rmse")
    fit = model.fit(seed=1)
    pd.testing.assert_frame_equal(fit.rmse(), published(run.pairs).rmse())
    fit.save(tmp_path / "fit.nc")
    assert eb.load(tmp_path).results()["method"] == "rmse" and not model.priors
    with pytest.raises(eb.InputError, match='method = "bayes"'):
        _ = model.graph
    assert model.with_options(variant="published", method="bayes").result_class.sampled
    assert not eb.Colocation(run.pairs).with_options(variant="published").result_class.sampled
    with pytest.raises(eb.InputError, match="method"):
        model.with_options(method="em")


def test_named_columns_and_notes_survive_other_options(run):
    table = run.pairs.rename(columns={"station": "site", "ground": "lidar", "satellite": "caliop"})
    table.loc[0, "lidar"] = np.nan
    model = eb.Colocation(table, station="site", ground="lidar", satellite="caliop", method="rmse")
    assert model.with_options(zones=[]).data.pairs.stations == ["S1", "S2"]
    swapped = model.with_options(satellite="ground", ground="satellite")
    assert swapped.data.pairs.rows.difference.equals(-model.data.pairs.rows.difference)
    assert swapped.notes == model.notes != []


def test_a_prior_may_list_a_value_for_each_zone(run):
    model = eb.Colocation(run.pairs)
    by_zone = model.with_priors(relative_bias=eb.Prior("Normal", mu=[0, 1, 2], sigma=1))
    last = by_zone.scalar_priors()["relative_bias[S2, from 5.5 km]"]
    assert last == eb.Prior("Normal", mu=2, sigma=1)
    assert "relative_bias" in by_zone.graph.named_vars
    with pytest.raises(eb.InputError, match="one for each of"):
        model.with_priors(vertical_range=eb.Prior("LogNormal", mu=[5, 6], sigma=1))


@pytest.mark.parametrize("name", ["rmse", "best", "mismatch", "bias"])
def test_prob_narrows_the_intervals_and_changes_nothing_else(saved, name):
    wide, narrow = getattr(saved, name)(), getattr(saved, name)(prob=0.5)
    ends = wide.filter(regex="lower|upper").columns
    pd.testing.assert_frame_equal(narrow.drop(columns=ends), wide.drop(columns=ends))
    assert (narrow.filter(like="lower") >= wide.filter(like="lower")).all(axis=None)
    assert (narrow.upper <= wide.upper).all() and (narrow.upper < wide.upper).any()
    with pytest.raises(eb.InputError, match="prob"):
        getattr(saved, name)(prob=95)


@pytest.mark.parametrize("name", ["plot", "plot_rmse", "plot_zones", "plot_mismatch"])
def test_prob_sets_the_bars_of_a_plot(saved, name):
    def bar_length(prob):
        bars = getattr(saved, name)(prob=prob).axes[0].collections[0].get_segments()
        return np.ptp(bars, axis=1).sum()

    assert bar_length(0.5) < bar_length(0.95)


@pytest.mark.parametrize("name", ["plot", "plot_rmse", "plot_stations"])
def test_a_plot_of_one_panel_draws_on_the_callers_axes(saved, name):
    figure = Figure()
    other, ax = figure.subplots(1, 2)
    assert getattr(saved, name)(ax=ax) is figure
    assert ax.has_data() and ax.get_legend() and not other.has_data() and not figure.legends
