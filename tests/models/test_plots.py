"""The figures of saved fits: the main one, the map, and those that take a caller's axes."""

import inspect

import pytest
from matplotlib.figure import Figure

import envbayes as eb
from envbayes.inference.reporting.figures import Chart, to_png
from helpers import ROOT

pytestmark = pytest.mark.slow

MAPPED = [
    "abundance-format-4",
    "abundance-survey-format-8",
    "analog-format-4",
    "calibration-format-4",
    "changepoint-format-4",
    "changepoint-format-7",
    "changepoint-published-format-4",
    "clusters-format-4",
    "clusters-permutation-format-9",
    "cylindrical-format-3",
    "modes-format-4",
    "poisson-var-format-2",
]


def load(name):
    return eb.load(ROOT / f"tests/fixtures/{name}.nc")


@pytest.fixture(scope="module", params=MAPPED)
def saved(request):
    return load(request.param)


def test_it_has_a_main_figure_and_a_map(saved):
    assert isinstance(saved.plot(), Chart)
    assert saved.plot_maps == saved.plot_map


def test_a_plot_draws_on_the_axes_that_it_is_given_and_no_other(saved):
    plots = {name: getattr(saved, name) for name in dir(saved) if name.startswith("plot_")}
    del plots["plot_maps"]
    if saved.model.name == "abundance" and not saved.prediction.times:
        del plots["plot_index"]
    plots = {
        name: plot for name, plot in plots.items() if "ax" in inspect.signature(plot).parameters
    }
    assert "plot_map" in plots
    for name, plot in plots.items():
        figure = Figure()
        other, ax = figure.subplots(1, 2)
        arguments = [saved.model.data.ids[0]] if name == "plot_station" else []
        assert plot(*arguments, ax=ax) is figure, name
        assert ax.has_data() and not other.has_data(), name
        assert not figure.legends and not figure.get_suptitle(), name
        assert to_png(figure)


def test_a_forecast_takes_a_prob():
    fit = load("analog-format-4")
    default, half = fit.forecast(), fit.forecast(prob=0.5)
    assert (default.lower <= half.lower).all() and (half.upper < default.upper).all()
    assert fit.totals(prob=0.5).upper[0] < fit.totals().upper[0]
    assert fit.plot_map(prob=0.5).axes[2].get_title() == "Lower bound (25%)"
    assert fit.tables()["forecast"].upper.tolist() == default.upper.tolist()
    with pytest.raises(eb.InputError, match=r"write 0\.9 for 90%"):
        fit.forecast(prob=90)


def test_the_map_of_modes_shows_all_or_one():
    fit = load("modes-format-4")

    def titles(figure):
        return [ax.get_title()[:6] for ax in figure.axes if ax.get_title()]

    assert titles(fit.plot_map()) == ["Mode 1", "Mode 2"]
    assert titles(fit.plot_map(2)) == ["Mode 2"]
    with pytest.raises(eb.InputError, match=r"no mode 3\. Choose from: 1, 2"):
        fit.plot_map(3)
