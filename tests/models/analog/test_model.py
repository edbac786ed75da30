import inspect
from functools import partial

import numpy as np
import pandas as pd
import pytest

import envbayes as eb

P = eb.Prior


def test_the_papers_variants_need_every_month_of_the_forcing(build, example):
    field, build = example.forcing, partial(build, variant="calibrated")
    needed = "need 1995-06 to 2017-05"
    with pytest.raises(eb.InputError, match=f"lacks 1995-06 to 1997-12.*{needed}.*`n_lags`"):
        build(forcing=field.sel(time=slice("1998", None)))
    with pytest.raises(eb.InputError, match=r"lacks 2017-01 to 2017-05.*earlier `target`"):
        build(forcing=field.sel(time=slice(None, "2016")))
    with pytest.raises(eb.InputError, match=f"lacks 1995-06 to 2017-05.*{needed}"):
        build(forcing=field.sel(time=slice("2019", None)))
    gaps = field.drop_sel(time=["2003-02-01", "2003-03-01"])
    with pytest.raises(eb.InputError, match="lacks 2003-02 to 2003-03, 2010-07"):
        build(forcing=gaps.where(gaps.time != np.datetime64("2010-07-01")))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_basis": 41}, "only 40 sites"),
        ({"priors": {"zero_inflation": 0.1}}, "no parameter of the memory variant"),
        ({"variant": "published", "priors": {"persistence": 0}}, "no parameter of the published"),
        ({"priors": {"basis_index": 2}}, "eof with procrustes, eof with euclidean"),
        ({"forcing_basis": "lle", "n_neighbours": 900}, "n_neighbours: reaches 900"),
        ({"forcing_basis": ["eof", "eof"]}, "each of them once"),
        (
            {"variant": "calibrated", "n_basis": 17},
            "17 training years at 40 sites allow at most 16",
        ),
        ({"n_eofs": 50}, "options.n_eofs: is 50"),
        ({"priors": {"n_analogs": 17}}, "whole numbers from 1 to 16"),
        ({"priors": {"n_analogs": P("DiscreteUniform", lower=1, upper=17)}}, "17 training years"),
        ({"priors": {"n_lags": 2}}, "A shape needs three points"),
        ({"priors": {"bandwidth": P("Normal", mu=0, sigma=1)}}, "support"),
        ({"target": 2003}, "2 years are there to learn from"),
        ({"target": None, "hindcast": True}, "needs `target`"),
        ({"base_period": ["1995-01", "2019-12"]}, "2017-05, the last month"),
        ({"base_period": ["1995-01", "1995-06"]}, "all twelve"),
        ({"led": 12}, "Did you mean 'lead'"),
        ({"lead": 3, "horizon": 1}, "both set the origin"),
        ({"target": [2010, 2011], "hindcast": True}, "leaves out one `target`"),
        ({"target": []}, "is empty"),
        ({"forcing": None, "variant": "published"}, "published variant needs one"),
        ({"formula": "wet"}, "there are no covariates"),
        ({"lead": True}, "should be a number"),
        ({"variant": "paper"}, "'calibrated' or 'published'"),
        ({"counts": "ducks.csv"}, "read_counts"),
        ({"forcing": pd.DataFrame()}, "read_grid"),
    ],
)
def test_bad_input_stops_the_constructor(build, options, message):
    with pytest.raises(eb.InputError, match=message):
        build(**options)


def test_defaults_adapt_to_a_short_or_sparse_survey(build, example):
    model = build(variant="calibrated", target=2007, n_basis=None)
    assert (model.data.n_basis, model.priors["n_analogs"]["upper"]) == (5, 5)
    sparse = example.counts.assign(count=example.counts["count"] // 60)
    assert build(sparse, variant="calibrated", n_basis=None).data.n_basis == 1
    assert "prepared" not in vars(model)


@pytest.mark.parametrize(("lead", "last"), [(0, 2017), (12, 2017), (13, 2016), (24, 2016)])
def test_training_stops_at_the_origin(build, lead, last):
    assert build(lead=lead).split.times[-1] == last


@pytest.mark.parametrize("variant", ["memory", "calibrated"])
@pytest.mark.slow
def test_gaps_of_every_kind_are_fitted_and_noted(build, example, quick, variant):
    counts = example.counts[example.counts.time != 2005].copy()
    counts.loc[counts.site == "S001", "count"] = 0
    counts.loc[counts.time == 2010, "count"] = np.nan
    counts.loc[(counts.site == "S002") & (counts.time < 2018), "count"] = np.nan
    forcing = example.forcing.copy()
    forcing[100, 1, 1] = forcing[5] = forcing[20:, 0, 0] = np.nan

    fit = build(counts, forcing, variant=variant).fit(**quick)
    notes = " ".join(fit.results()["notes"])
    for words in ("2005, 2010", "S002", "normal values: 1.", "left out: 1."):
        assert words in notes
    assert ("lacks 1992-06" in notes) == (variant == "calibrated")  # which no trajectory needs
    mean = fit.forecast().set_index("site")["mean"]
    assert 0 < mean["S001"] < 0.05 * mean.median()
    assert mean.index[mean.isna()].tolist() == ["S002"]
    assert fit.report().answer


SWAPS = {
    "n_lags": (P("DiscreteUniform", lower=8, upper=10), 8, 10),
    "n_analogs": (P("Categorical", p=[0, 0, 0, 0, 0.5, 0.5]), 4, 5),
    "bandwidth": (P("Uniform", lower=2, upper=3), 2, 3),
    "process_variance": (P("Normal", mu=1, sigma=0.001, transform="exp"), 2.7, 2.74),
    "analog_weight": (P("Beta", alpha=900, beta=8100), 0.08, 0.125),
    "level_decay": (P("Uniform", lower=0.2, upper=0.3), 0.2, 0.3),
    "dispersion_linear": (P("Gamma", mu=P("Gamma", mu=9, sigma=0.01), sigma=0.01), 8.9, 9.1),
    "persistence": (
        P(
            "Normal",
            mu=P("Normal", mu=2, sigma=0.01),
            sigma=0.01,
            centered=False,
            transform="sigmoid",
        ),
        0.87,
        0.89,
    ),
}


@pytest.mark.parametrize("kind", ["fit", "paper_fit"])
@pytest.mark.slow
def test_each_prior_is_honoured(request, quick, kind):
    before = request.getfixturevalue(kind).model
    swaps = {name: swap for name, swap in SWAPS.items() if name in before.priors}
    model = before.with_priors({name: prior for name, (prior, *_) in swaps.items()})
    fit = model.fit(**quick)
    for name, (prior, low, high) in swaps.items():
        assert low <= fit.draws(name).min() <= fit.draws(name).max() <= high, name
        assert name in model.data.grids or fit.draws(name).std() > 0, name
        assert model.priors[name] == prior != before.priors[name]


def test_euclidean_distance_ignores_the_forcings_units(build, example):
    one, other, by_shape = (
        build(forcing=example.forcing * k, distance=distance).search.candidates_of(2018)[1]
        for k, distance in ((1, "euclidean"), (1024, "euclidean"), (1, "procrustes"))
    )
    np.testing.assert_allclose(one, other, rtol=1e-6)
    assert not np.allclose(one, by_shape)


@pytest.mark.parametrize(
    ("variant", "result", "tune"),
    [
        ("default", "MemoryFit", 60),
        ("calibrated", "CalibratedFit", 250),
        ("published", "PublishedFit", 250),
    ],
)
def test_a_variant_has_its_own_result_and_sampler_defaults(build, variant, result, tune):
    model = build(variant=variant)
    assert (model.result_class.__name__, model.sampler_from({}).tune) == (result, tune)
    assert model.with_options(method="metropolis").sampler_from({}).draws == 5000


@pytest.mark.slow
def test_every_default_prior_has_draws(fit):
    """Programs pass `model.priors` to ArviZ as the names of variables."""
    assert set(fit.model.priors) <= set(fit.idata.posterior)
    assert fit.model.with_priors(site_gain=0.3).priors["site_gain"] == 0.3


def test_a_backtest_lists_the_keywords_of_fit(build):
    fit, backtest = (
        inspect.signature(method).parameters for method in (build().fit, build().backtest)
    )
    settings = [key for key in fit if key in build().sampler_class.model_fields]
    assert list(backtest) == ["targets", "horizons", *settings, "progressbar", "method_settings"]
    with pytest.raises(eb.InputError, match="Did you mean 'draws'"):
        build().backtest(drawz=100)
