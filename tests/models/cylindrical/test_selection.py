"""Blocked cross-validation, and the checks and fixes for data that the model does not assume."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import envbayes as eb
import flows
from envbayes.inference.potts.blocks import MAX_BLOCKS, Split, count_blocks, random_blocks
from envbayes.inference.potts.em import Estimate
from envbayes.models.cylindrical.sampler.cross_validation import fewest_within_one_se

QUICK = {"n_starts": 8, "n_layouts": 2}


@pytest.fixture(scope="module")
def vectors():
    return flows.three_classes(1).vectors


@pytest.fixture(scope="module")
def fit(vectors):
    return flows.estimate(vectors, n_classes=[2, 3, 4], **QUICK)


def test_the_choice_is_the_fewest_within_one_standard_error():
    table = pd.DataFrame({"score": [0.1, 0.45, 0.5, 0.49], "se": [0.2, 0.06, 0, 0.1]}, [2, 3, 4, 5])
    assert fewest_within_one_se(table) == 3
    assert fewest_within_one_se(table.assign(se=table.se / 2)) == 4


def test_a_smoother_map_has_fewer_and_wider_blocks():
    counts = []
    for flow in (flows.gyre, flows.jet, flows.noise):
        data = eb.CylindricalField(flow(0)).data
        counts.append(count_blocks(data.neighbours, data.emission.features, data.emission.complete))
    assert counts[0] < counts[1] < counts[2] == MAX_BLOCKS


def test_blocks_are_connected_and_islands_take_few_of_them():
    pairs = eb.Neighbours.lattice(20, 20).pairs
    blocks = random_blocks(eb.Neighbours.from_pairs(pairs, 410), 12, np.random.default_rng(1))
    inside = eb.Neighbours.from_pairs(pairs[np.ptp(blocks[pairs], axis=1) == 0], 400)
    assert inside.n_islands == len(set(blocks[:400])) >= 10


@pytest.mark.slow
def test_a_gap_takes_the_classes_of_its_edges_and_not_of_its_own_data():
    chain = eb.Neighbours.from_pairs(eb.Neighbours.lattice(1, 8).pairs, 9)  # and a lone site
    kept = np.isin(np.arange(9), [0, 1, 6, 7])
    densities = np.array([[0, 0, -99, -99, 0, 0, -9, -9, 0], [-9, -9, 0, 0, -99, -99, 0, 0, -99.0]])
    split = Split(chain, kept)
    found = split.predict(Estimate({}, 3.0, np.eye(2)[:, [0, 0, 1, 1]]), densities)
    assert split.training.pairs.tolist() == [[0, 1], [2, 3]]
    assert split.depths[~kept].tolist() == [1, 2, 2, 1, np.inf]
    assert found[:, :4].argmax(axis=0).tolist() == [0, 0, 1, 1]
    assert found[:, 4] == pytest.approx(0.5)


@pytest.mark.slow
def test_three_classes_are_found_reported_and_saved(fit, tmp_path):
    assert fit.model.n_classes == fit.cross_validation().score.idxmax() == 3
    assert fit.check()
    eb.write_outputs(fit, tmp_path)
    results = json.loads((tmp_path / "results.json").read_text())
    assert results["criterion"] == "cross_validation"
    assert results["cross_validation"]["n_layouts"] == 2
    assert results["cross_validation"]["score"]["3"] == pytest.approx(
        pd.read_csv(tmp_path / "cross_validation.csv", index_col="n_classes").score[3]
    )
    assert "3 is the fewest that predicts" in (tmp_path / "report.html").read_text()
    assert repr(eb.load(tmp_path).results()) == repr(fit.results())


@pytest.mark.slow
def test_bic_takes_all_that_a_jet_is_offered_and_cross_validation_does_not():
    options = {"n_classes": [2, 5], **QUICK}
    default = flows.estimate(flows.jet(0), **options)
    published = flows.estimate(flows.jet(0), variant="published", **options)
    assert (default.model.n_classes, published.model.n_classes) == (2, 5)
    assert default.bic().equals(published.bic())
    assert flows.failures(default) == {"independence"}
    with pytest.raises(eb.InputError, match="not cross-validated"):
        published.cross_validation()


@pytest.mark.slow
def test_classes_in_pure_noise_fail_a_check():
    assert "baseline" in flows.failures(flows.estimate(flows.noise(0), n_classes=2, **QUICK))


@pytest.mark.slow
def test_an_outlier_is_named(vectors):
    table = vectors.copy()
    table.loc[99, "u"] = 2.5
    check = flows.estimate(table, n_classes=3, **QUICK).check()["outliers"]
    assert not check.passed and check.detail.endswith(": 100.")


@pytest.mark.parametrize("what", ["Components", "Speeds"])
def test_coarsely_rounded_values_are_spread(vectors, what):
    table = vectors.round(1)
    if what == "Speeds":
        speed = np.hypot(vectors.u, vectors.v)
        table = vectors.assign(**vectors[["u", "v"]].mul(speed.round(1) / speed, axis=0))
    model = eb.CylindricalField(table)
    emission, given = model.data.emission, model.data.vectors["speed"].to_numpy()
    assert any(note.startswith(f"{what} are rounded to 0.1,") for note in model.notes)
    assert len(np.unique(emission.speed[emission.has_speed])) == (given > 0).sum()
    assert np.abs(emission.speed - given).max() < 0.1 / np.sqrt(2)
    assert not eb.CylindricalField(vectors.round(3)).notes


@pytest.mark.slow
def test_an_old_fit_keeps_its_rounded_values(vectors, tmp_path):
    flows.estimate(vectors.round(1), n_classes=3, **QUICK).save(tmp_path / "new.nc")
    tree = xr.load_datatree(tmp_path / "new.nc")
    tree["prepared"] = tree["prepared"].to_dataset().drop_dims("solution")
    tree.to_netcdf(tmp_path / "old.nc")
    data = eb.load(tmp_path / "old.nc").model.data
    np.testing.assert_array_equal(data.emission.speed, data.vectors["speed"])
