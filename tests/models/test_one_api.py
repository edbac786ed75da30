"""Every model declares itself in one way, and answers to the same names."""

import inspect

import matplotlib.pyplot as plt
import pytest
from matplotlib.figure import Figure

import envbayes as eb
from envbayes.inference.core.declarations import ModelData
from envbayes.inference.core.model import Model
from envbayes.models import REGISTRY, model_class
from helpers import FIXTURES
from promises.objects import saved

every_model = pytest.mark.parametrize("name", REGISTRY)
every_fixture = pytest.mark.parametrize("fixture", sorted(f.stem for f in FIXTURES.glob("*.nc")))
WITHOUT_POSITIONS = {"colocation", "grouped", "harvest"}


@every_model
def test_it_leaves_the_running_to_the_framework(name):
    model = model_class(name)
    run = ["draw", "fit", "with_priors", "with_options", "sampler_from", "scalar_priors", "priors"]
    assert [key for key in run if getattr(model, key) is not getattr(Model, key)] == []


@every_model
def test_its_constructor_lists_every_keyword_at_its_default(name):
    model = model_class(name)
    parameters = inspect.signature(model).parameters.values()
    listed = {p.name: p.default for p in parameters if p.kind != p.VAR_KEYWORD}
    options = model.options_class.model_fields
    roles = {role for columns in model.column_classes for role in columns.model_fields}
    assert listed.keys() == {*model.sources_class.argument_names(), "priors", *roles, *options}
    for key, field in options.items():
        if not field.is_required():
            assert listed[key] == field.get_default(call_default_factory=True), key
    assert not listed.keys() & {"likelihood", "data_model", "edges", "weights"}


@every_model
def test_fit_lists_every_setting(name):
    model = model_class(name)
    assert model.sampler_class.model_fields.keys() <= inspect.signature(model.fit).parameters.keys()


def test_fit_refuses_the_setting_of_another_model():
    with pytest.raises(eb.InputError, match="sweeps"):
        saved("harvest-format-4").model.fit(sweeps=3)


@every_fixture
def test_its_data_are_frozen(fixture):
    data = saved(fixture).model.data
    assert isinstance(data, ModelData)
    with pytest.raises(AttributeError):
        data.notes = ()


@every_fixture
def test_prob_sets_the_width_of_the_intervals(fixture):
    fit = saved(fixture)
    with pytest.raises(eb.InputError, match="prob"):
        fit.summary(prob=95)
    if "lower" in fit.summary():
        narrow, wide = (fit.summary(prob=p).eval("upper - lower").dropna() for p in (0.5, 0.95))
        assert (narrow <= wide).all() and (narrow < wide).any()


@pytest.mark.slow
@every_fixture
def test_it_has_a_main_figure_and_a_map_of_its_positions(fixture):
    fit = saved(fixture)
    figure = fit.plot()
    assert isinstance(figure, Figure) and any(ax.has_data() for ax in figure.axes)
    assert hasattr(fit, "plot_map") == (fit.model.name not in WITHOUT_POSITIONS)
    if hasattr(fit, "plot_map"):
        figure, (ax, spare) = plt.subplots(1, 2)
        assert fit.plot_map(ax=ax) is figure
        assert ax.has_data() and not spare.has_data()
        plt.close(figure)


@every_fixture
def test_only_a_posterior_has_draws(fixture):
    fit = saved(fixture)
    for method in ("draws", "extend", "posterior_predictive", "log_likelihood"):
        assert hasattr(fit, method) == fit.sampled == ("posterior" in fit.idata)
    if not fit.sampled:
        with pytest.raises(eb.InputError, match="point estimate"):
            fit.extend(10)
        with pytest.raises(eb.InputError, match="does not use NUTS"):
            fit.model.fit(target_accept=0.9)
