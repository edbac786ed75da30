"""Change point fits as a user meets them."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import envbayes as eb
from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.changepoint import simulate
from envbayes.models.changepoint.data.calendar import build_calendar
from envbayes.models.changepoint.options.seasons import PUBLISHED_SEASONS
from envbayes.models.changepoint.prediction.change_points import change_point_table
from helpers import ROOT

SHIFTS = {"2002-06-01": 0.4, "2004-01-15": -0.5}
SHORT = {"seed": 1, "chains": 2, "tune": 40, "draws": 200, "sweeps": 1, "progressbar": False}
IDS = [f"S{n:02d}" for n in range(1, 11)]
RING = pd.DataFrame({"station": IDS, "neighbour": np.roll(IDS, 1)})


@pytest.fixture(scope="module")
def run():
    return simulate(n_stations=10, n_years=5, shifts=SHIFTS, n_faults=6, seed=1)


@pytest.fixture(scope="module")
def build(run):
    def build(observations=run.observations, stations=run.stations, **options):
        return eb.ChangePoint(observations, stations, **{"treatment": run.treatment} | options)

    return build


@pytest.fixture(scope="module")
def fit(build):
    return build().fit(**SHORT)


def test_shifts_and_parameters_are_recovered(fit, run):
    found, summary = fit.change_points(), fit.summary()
    assert (abs(pd.to_datetime(found.date) - pd.to_datetime([*SHIFTS])).dt.days <= 46).all()
    assert (abs(found["shift"] - [*SHIFTS.values()]) < found.upper - found.lower).all()
    for name in ("spatial_dependence", "autoregression[1]", "noise_scale[control]"):
        truth = np.ravel(run.truth[name.partition("[")[0]])[0]
        assert abs(summary.loc[name, "mean"] - truth) < 4 * summary.loc[name, "sd"]
    assert fit.candidates().set_index("date").probability["2002-06-01"] > 0.9
    assert "missing" not in fit.idata["posterior"]


def test_gaps_are_filled_with_honest_intervals(fit, run):
    filled, truth = fit.filled(), run.complete
    inside = ((filled.lower <= truth) & (truth <= filled.upper)).where(~filled.observed)
    assert float(inside.mean()) == pytest.approx(0.95, abs=0.015)
    xr.testing.assert_equal(filled.value.where(filled.observed), run.observations)
    assert abs(filled.value - truth).mean() < abs(fit.model.data.rough_filling() - truth).mean()


def test_faults_are_flagged_and_their_echoes_are_not(fit, run):
    flagged = fit.outliers().set_index(["date", "station"]).index
    faults = run.truth["faults"].to_series().loc[lambda marked: marked].index
    assert faults.isin(flagged).all()
    next_days = [(day + pd.Timedelta(days=1), station) for day, station in faults]
    assert not flagged.isin(next_days).any()
    assert len(flagged) < 0.01 * run.observations.count()


def test_outputs_are_written_and_a_loaded_fit_repeats_them(fit, tmp_path):
    eb.write_outputs(fit, tmp_path)
    results, loaded = json.loads((tmp_path / "results.json").read_text()), eb.load(tmp_path)
    assert results["change_points"][0].keys() >= {"date", "probability", "shift"}
    for name, table in fit.tables().items():
        pd.testing.assert_frame_equal(loaded.tables()[name], table)
    again = loaded.posterior_predictive(thin=50)
    sds = [
        float(again[group]["value"].std()) for group in ("posterior_predictive", "observed_data")
    ]
    assert sds[0] == pytest.approx(sds[1], rel=0.05)
    assert len(loaded.change_graph.free_RVs) == 5
    assert loaded.plot_station("S01", "2002-01", "2002-12").png()
    terms = (one.log_likelihood(100)["log_likelihood"] for one in (fit, loaded))
    xr.testing.assert_equal(*terms)


def test_neither_cores_nor_row_order_change_a_draw(build, run):
    rows = run.observations.to_dataframe().reset_index().sample(frac=1, random_state=1)
    brief = SHORT | {"tune": 25, "draws": 10}
    one = build().fit(**brief, cores=1)
    two = build(rows, run.stations[::-1]).fit(**brief, cores=2)
    for group in ("posterior", "changes", "field"):
        xr.testing.assert_equal(one.idata[group].to_dataset(), two.idata[group].to_dataset())


def test_one_station_with_no_autoregression_is_a_network(run):
    alone = run.complete.isel(station=[0]) + 2.0 * (
        run.complete["time"] >= np.datetime64("2003-06")
    )
    fit = eb.ChangePoint(alone, order=0, priors={"shift_sd": 2}).fit(**SHORT)
    assert fit.change_points().date.tolist() == ["2003-06-01"]
    assert not fit.check()["autocorrelation"].passed
    assert "The network's level rose" in fit.report().answer[0]


def test_a_season_with_no_data_in_one_area_is_skipped(build, run):
    readings = run.observations.copy()
    readings.loc["2001-03":"2001-05", run.treatment] = np.nan
    fit = build(readings).fit(**SHORT | {"draws": 30})
    assert "2001-03-01" in fit.model.notes[0]
    assert len(fit.differences()) == 19
    assert "2001-03-01" not in fit.candidates().date.tolist()


@pytest.mark.parametrize("loss", ["huber", "least_squares"])
def test_the_papers_estimator_finds_a_shift_on_the_datas_scale(loss, tmp_path):
    run = simulate(shifts={"2005-06-01": 0.6}, missing=0.05, seed=2)
    options = {"treatment": run.treatment, "variant": "published", "loss": loss}
    fit = eb.ChangePoint(run.observations, run.stations, **options).fit()
    largest = fit.change_points().nlargest(1, "shift").iloc[0]
    assert fit.converged
    assert largest.date == "2005-06-01"
    assert largest["shift"] == pytest.approx(0.6, abs=0.1)
    assert fit.results()["spatial_dependence"]["mean"] == pytest.approx(0.7, abs=0.1)
    eb.write_outputs(fit, tmp_path)
    pd.testing.assert_frame_equal(eb.load(tmp_path).change_points(), fit.change_points())


def test_prob_sets_the_width_of_every_interval(fit):
    for table in (fit.change_points, fit.candidates, fit.levels, fit.differences):
        narrow, wide = (table(prob=prob).eval("upper - lower").dropna() for prob in (0.5, 0.95))
        assert (narrow <= wide).all() and narrow.mean() < 0.7 * wide.mean()
        with pytest.raises(eb.InputError, match="prob"):
            table(prob=95)


@pytest.mark.parametrize(
    ("plot", "table"),
    [("plot", "differences"), ("plot_difference", "differences"), ("plot_levels", "levels")],
)
def test_plots_draw_the_intervals_of_prob_on_the_callers_axes(fit, plot, table):
    ax = Figure().subplots()
    assert getattr(fit, plot)(prob=0.5, ax=ax) is ax.figure
    bars = np.concatenate([lines.get_segments() for lines in ax.collections])
    widths = getattr(fit, table)(prob=0.5).eval("upper - lower")
    np.testing.assert_allclose(bars[:, 1, 1] - bars[:, 0, 1], widths)


def test_a_change_of_unsure_date_has_a_date_at_any_prob():
    shifts = pd.DataFrame(np.diag([1.0, 2.0, 1.0]), columns=[*"abc"])
    dates = ["date", "earliest", "latest"]
    assert change_point_table(shifts, 0.8, 0.95).loc[0, dates].tolist() == [*"bac"]
    assert change_point_table(shifts, 0.8, 0.1).loc[0, dates].tolist() == [*"bbb"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variant", "method", "sampled", "winter_start", "areas_are_linked"),
    [
        ("default", None, True, "12-01", True),
        ("default", "em", False, "12-01", False),
        ("published", None, False, "11-02", False),
        ("published", "bayes", True, "11-02", False),
    ],
)
def test_either_variant_is_fitted_by_either_method(
    build, variant, method, sampled, winter_start, areas_are_linked
):
    # The data have no shared signal. With one, weights cut at the border would cede to it.
    model = build(variant=variant, method=method, priors={"shared_sd": 0})
    data = model.data
    assert f"2001-{winter_start}" in data.calendar.periods.index
    assert (data.weights[data.members(0)][:, data.members(1)].sum() > 0) == areas_are_linked
    fit = model.fit(**SHORT | {"draws": 50, "cores": 1})
    assert fit.sampled == sampled == ("lower" in fit.levels(prob=0.5))
    assert fit.results()["spatial_dependence"]["mean"] == pytest.approx(0.7, abs=0.15)
    assert fit.change_points().nlargest(1, "shift").date.item() == "2002-06-01"


def test_weights_is_another_name_for_neighbours(build, run, tmp_path):
    run.observations.to_pandas().to_csv(tmp_path / "readings.csv")
    RING.to_csv(tmp_path / "ring.csv", index=False)
    models = [build(weights=RING), build().with_options(weights=RING)]
    for table in ("weights", "neighbours"):
        (tmp_path / "spec.toml").write_text(
            'model = "changepoint"\n[data.observations]\nfile = "readings.csv"\n'
            f'[data.{table}]\nfile = "ring.csv"\n'
        )
        models.append(eb.read_spec(tmp_path / "spec.toml").model)
    for model in models:
        assert list(model.data) == ["observations", "stations", "neighbours"]
        np.testing.assert_array_equal(model.data.weights.toarray(), np.roll(np.eye(10), 1, axis=0))


def test_a_saved_fit_that_holds_input_weights_opens(build, tmp_path):
    fit = build(neighbours=RING, treatment=None, variant="published").fit()
    fit.save(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc") as tree:
        released = tree.load().copy()
    released["input_weights"] = released["input_neighbours"].to_dataset()
    del released["input_neighbours"]
    options = json.loads(released.attrs["options"])
    del options["method"]
    released.attrs |= {"envbayes_format": 4, "options": json.dumps(options)}
    released.to_netcdf(tmp_path / "released.nc")

    loaded = eb.load(tmp_path / "released.nc")
    xr.testing.assert_equal(loaded.model.data["neighbours"], fit.model.data["neighbours"])
    for name, table in fit.tables().items():
        pd.testing.assert_frame_equal(loaded.tables()[name], table)


def test_named_columns_survive_other_options_and_priors(build, run):
    rows = run.observations.rename(time="day", station="id").to_dataframe("pm10").reset_index()
    stations = run.stations.rename(columns={"station": "id", "x": "east"})
    model = build(rows, stations, station="id", time="day", value="pm10", x="east")
    other = model.with_options(order=2).with_priors(shift_sd=1)
    np.testing.assert_array_equal(other.data.y, run.observations)
    np.testing.assert_array_equal(other.data.weights.toarray(), build().data.weights.toarray())


def test_seasons_wrap_the_year_and_keep_leap_days():
    days = pd.date_range("2003-01-01", "2004-12-31", unit="s")
    periods = build_calendar(days, PUBLISHED_SEASONS).periods
    winters = periods[periods.season == "winter"]
    assert ((winters.end - winters.start).dt.days + 1).tolist() == [149, 150, 149]
    assert winters.index.tolist() == ["2002-11-02", "2003-11-02", "2004-11-02"]
    calendar = build_calendar(days, {"cold": ("12-01", "02-28")})
    assert "2004-02-29" in calendar.days
    assert calendar.history[calendar.days.get_loc("2003-12-01")] == 0


def test_weights_are_nearest_by_distance_or_given(build, run):
    apart = np.hypot(*(np.subtract.outer(*[run.stations[axis].to_numpy()] * 2) for axis in "xy"))
    np.fill_diagonal(apart, np.inf)
    nearest = build(n_neighbours=1).data.weights.toarray()
    np.testing.assert_array_equal(nearest.argmax(axis=1), apart.argmin(axis=1))
    inverse = pd.DataFrame((apart < 120) / apart, run.stations.station, run.stations.station)
    expected = inverse.div(inverse.sum(axis=1), axis=0)
    np.testing.assert_allclose(build(neighbour_distance=120).data.weights.toarray(), expected)
    np.testing.assert_allclose(
        build(stations=None, neighbours=inverse).data.weights.toarray(), expected
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treatment": ["S01", "S99"]}, "'S99' is not among the stations"),
        ({"treatment": IDS[1:]}, "control area 1 station"),
        ({"neighbour_distance": 1}, "have no neighbour"),
        ({"stations": None}, "give their positions"),
        ({"seasons": {"a": ("01-01", "06-30"), "b": ("06-01", "12-31")}}, "overlap"),
        ({"seasons": {"a": "31-12"}}, "month first"),
        ({"loss": "huber"}, "need variant"),
        ({"variant": "published", "method": "bayes", "penalty": 5}, 'method = "em"'),
        ({"method": "nuts"}, "'bayes' or 'em'"),
        ({"neighbours": RING, "n_neighbours": 2}, "give only one of"),
        ({"neighbours": RING, "weights": RING}, "another name for `neighbours`"),
        ({"neighbours": RING.replace("S01", "S99")}, "neighbours: 'S99' is not among"),
        ({"daily": "max_8h"}, "no hours"),
    ],
)
def test_bad_options_name_their_cause(build, options, message):
    with pytest.raises(eb.InputError, match=message):
        build(**options)


def test_bad_readings_name_their_cause(build, run):
    readings = run.complete.copy()
    readings[5:8, 2] = 0
    with pytest.raises(eb.InputError, match=r"3 of the readings .* 2000-12-06, S03.*log1p"):
        build(readings, transform="log")
    with pytest.raises(eb.InputError, match="a longer record"):
        build(readings[:200])
    with pytest.raises(eb.InputError, match="'S01' is not among"):
        build(stations=run.stations[1:])


def test_the_format_4_file_still_opens():
    fit = eb.load(ROOT / "tests/fixtures/changepoint-format-4.nc")
    expected = pd.read_csv(ROOT / "tests/fixtures/changepoint-format-4.csv")
    np.testing.assert_allclose(fit.differences()[["mean", "fitted"]], expected[["mean", "fitted"]])
    assert fit.report().answer


def alarms(job):
    terms, seed = job
    run = simulate(n_stations=10, n_years=6, missing=0.5, **{"drift_sd": 0} | terms, seed=seed)
    model = eb.ChangePoint(run.observations, run.stations, treatment=run.treatment)
    ours, papers = model.fit(**SHORT | {"chains": 1}), model.with_options(variant="published").fit()
    found = [len(fit.change_points()) > 0 for fit in (ours, papers)]
    return [*found, not ours.check()["plain_means"].passed]


@pytest.mark.validation
@pytest.mark.parametrize(
    "terms", [{}, {"drift_sd": 0.08}, {"shared_sd": 0.3, "station_drift_sd": 0.1}], ids=str
)
def test_networks_with_no_change_seldom_raise_an_alarm(terms):
    jobs = [(terms, seed) for seed in range(100)]
    rates = np.mean(run_jobs(alarms, jobs, Sampler(), "Networks", False, alarms), axis=0)
    print(f"\n{terms}: our alarms, the paper's, and our failures of `plain_means`: {rates}")
    ours, _, failures = rates
    assert ours <= 0.05 and failures <= 0.05


def test_an_idle_prior_gets_a_note():
    run = simulate(n_stations=8, n_years=2, seed=1)
    options = {"treatment": run.treatment, "order": 0, "priors": {"partial_autocorrelation": 0.5}}
    model = eb.ChangePoint(run.observations, run.stations, **options)
    assert "partial_autocorrelation" not in model.priors and "no use" in model.notes[-1]
