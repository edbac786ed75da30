import bambi
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special

import envbayes as eb

RNG = np.random.default_rng(0)
FITTED = np.column_stack([np.ones(30), RNG.normal(size=(30, 2))])
NEW = np.column_stack([np.ones(200), RNG.normal(0, 2, (200, 2))])


def leverage_ratio(new):
    inverse = np.linalg.inv(FITTED.T @ FITTED)
    return ((new @ inverse) * new).sum(axis=1) / ((FITTED @ inverse) * FITTED).sum(axis=1).max()


@pytest.mark.parametrize("method", ["delta", "variance"])
def test_a_linear_gaussian_model_has_cooks_hull(method):
    white = np.random.default_rng(1).normal(size=(400, 3))
    white = np.linalg.qr(white - white.mean(axis=0))[0]  # so the draws' covariance is exact
    draws = [1, 2, 3] + white @ np.linalg.cholesky(np.linalg.inv(FITTED.T @ FITTED)).T
    found = eb.hull(draws @ NEW.T, draws @ FITTED.T, method=method)
    np.testing.assert_allclose(found.ratio, leverage_ratio(NEW))
    np.testing.assert_array_equal(found.inside, leverage_ratio(NEW) <= 1)
    assert 0 < found.inside.sum() < len(NEW)


@pytest.mark.validation
def test_a_bambi_fit():
    table = pd.DataFrame(FITTED[:, 1:], columns=["a", "b"])
    table["y"] = table.a + np.random.default_rng(1).normal(size=30)
    flat = bambi.Prior("Normal", mu=0, sigma=100)
    model = bambi.Model("y ~ a + b", table, priors=dict.fromkeys(["Intercept", "a", "b"], flat))
    idata = model.fit(4000, chains=2, cores=1, random_seed=1, progressbar=False)
    new = pd.concat([table, pd.DataFrame(NEW[:, 1:], columns=["a", "b"])], ignore_index=True)
    predicted = model.predict(idata, data=new, inplace=False)
    group = "predictions" if "predictions" in predicted else "posterior"
    found = eb.hull(predicted[group]["mu"], new.y.notna(), scale="response")
    # A variance from n effective draws has a relative error of about the root of 2 / n.
    np.testing.assert_allclose(found.ratio[30:], leverage_ratio(NEW), rtol=4 * np.sqrt(4 / 4000))
    assert found.inside[:30].all()


@pytest.mark.parametrize(
    ("link", "inverse"),
    [
        ("log", np.exp),
        ("logit", special.expit),
        ("probit", special.ndtr),
        ("cloglog", lambda x: 1 - np.exp(-np.exp(x))),
    ],
)
def test_the_methods_and_scales_agree_where_the_posterior_is_narrow(link, inverse):
    values = np.linspace(-2, 1, 6) + np.random.default_rng(1).normal(0, 1e-3, (2, 50, 6))
    coords = {"row": ["a", "b"], "column": [1, 2, 3]}
    draws = xr.DataArray(values.reshape(2, 50, 2, 3), coords, ("chain", "draw", *coords))
    sampled = ((draws.column < 3) & (draws.row == "a")).isel(row=[1, 0])
    delta = eb.hull(draws, sampled, link=link)
    exact = eb.hull(inverse(draws), sampled, link=link, method="variance", scale="response")
    np.testing.assert_allclose(exact["variance"], inverse(draws).var(("chain", "draw")))
    xr.testing.assert_allclose(delta.ratio, exact.ratio, rtol=0.01)
    assert delta.ratio.sel(row="a", column=[1, 2]).max() == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"link": "logg"}, "Did you mean 'log'"),
        ({"sampled": [True]}, "should mark"),
        ({"sampled": [False] * 3}, "should mark"),
        ({"sampled": [0, 1]}, "should be posterior draws"),
        ({"link": "log", "scale": "response"}, "cannot take"),
        ({"sampled": np.ones((5, 2))}, "never varies"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(eb.InputError, match=message):
        eb.hull(**{"draws": NEW, "sampled": [True, False, True]} | arguments)
