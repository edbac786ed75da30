"""Nonlinear bases, their mixture, and indices as the forcing."""

import numpy as np
import pytest
import xarray as xr

import envbayes as eb
from helpers import white_noise

BASES = ["eof", "laplacian", "lle", "diffusion", "kernel_pca"]


def test_no_basis_sees_forcing_after_the_origin(build, example):
    field = example.forcing
    changed = field.where(field.time <= np.datetime64("2017-05"), white_noise(field))
    one, other = (
        build(forcing=forcing, forcing_basis=BASES, n_neighbours=[6, 12], n_eofs=4).prepared
        for forcing in (field, changed)
    )
    names = [name for name in one.data_vars if name.startswith("scores")]
    assert len(names) == 7
    for name in names:
        xr.testing.assert_equal(*(part[name].loc[:"2017-05"] for part in (one, other)))
        assert np.isfinite(one[name]).all()
        assert not np.allclose(*(part[name].loc["2017-06":] for part in (one, other)))


@pytest.mark.parametrize("variant", ["memory", "published"])
@pytest.mark.slow
def test_a_mixture_weighs_its_bases_and_neighbour_counts(build, quick, variant, tmp_path):
    options = {"forcing_basis": ["eof", "laplacian"], "n_neighbours": [6, 15, 30], "n_eofs": 3}
    lags = eb.Prior("DiscreteUniform", lower=6, upper=8)
    model = build(variant=variant, distance="euclidean", priors={"n_lags": lags}, **options)
    fit = model.fit(**quick)
    assert set(fit.draws("neighbour_index")) == {0, 1, 2}
    share = fit.draws("basis_index").mean()
    assert fit.results()["basis_weights"] == pytest.approx({"eof": 1 - share, "laplacian": share})
    eb.write_outputs(fit, tmp_path)
    assert "Laplacian eigenmaps" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert eb.load(tmp_path).forecast(2019).equals(fit.forecast(2019))

    # Held at one of its members, the mixture finds that member's analogs.
    held = model.with_priors(basis_index=1, neighbour_index=2)
    single = model.with_options(forcing_basis="laplacian", n_neighbours=30)
    values = {"n_lags": 7, "basis_index": 1, "neighbour_index": 2}
    np.testing.assert_array_equal(
        held.search.distances(2018)[held.search.neighbours.row(values)],
        single.search.distances(2018)[single.search.neighbours.row({"n_lags": 7})],
    )


def test_indices_count_alike_whatever_their_units(build, example):
    table = example.forcing[:, 1, :3].to_pandas().set_axis(["a", "b", "c"], axis=1)
    one, other = (
        build(forcing=table * scale).search.distances(2018) for scale in (1, [1, 1024, 0.5])
    )
    np.testing.assert_allclose(one, other, rtol=1e-5)

    table.loc["2003-02":"2003-03", "b"] = np.nan
    with pytest.raises(eb.InputError, match="lacks 2003-02 to 2003-03"):
        build(forcing=table)
    with pytest.raises(eb.InputError, match="b is the same in every year"):
        build(forcing=table.assign(b=1.0)).fit()
