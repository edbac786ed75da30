"""Simulated flows that the model does not assume: the answer holds, or a named check fails."""

from functools import cache

import numpy as np
import pytest

import flows
from envbayes.models.cylindrical import simulate

pytestmark = pytest.mark.validation

BRIEF = {"neighbour_distance": 3, "n_starts": 15, "n_layouts": 5}


@cache
def unchanged():
    return flows.estimate(flows.three_classes(1).vectors, **BRIEF).classes()


def assert_has_the_three_classes(fit):
    largest = fit.classes().nlargest(3, "share").sort_values("mean_speed")
    assert flows.degrees_apart(largest.direction_deg, unchanged().direction_deg).max() < 15
    np.testing.assert_allclose(largest.mean_speed, unchanged().mean_speed, rtol=0.15)


@pytest.mark.parametrize(
    ("make", "n_classes", "n_maps"),
    [
        (lambda seed: simulate(seed=seed), 2, 20),
        (flows.three_classes, 3, 5),
        (flows.five_classes, 5, 5),
    ],
    ids=["table_1", "three", "five"],
)
def test_the_true_number_is_found_and_the_checks_are_quiet(make, n_classes, n_maps):
    offered = range(1, n_classes + 3)
    fits = [
        flows.estimate(make(seed).vectors, n_classes=list(offered), **BRIEF)
        for seed in range(n_maps)
    ]
    chosen, failed = [fit.model.n_classes for fit in fits], [flows.failures(fit) for fit in fits]
    print(f"\n{n_classes} classes: chose {chosen}, failed {failed}")
    assert chosen.count(n_classes) >= 0.8 * n_maps
    assert sum(map(bool, failed)) <= 0.1 * n_maps


@pytest.mark.parametrize("flow", [flows.gyre, flows.jet, flows.eddies])
def test_a_smooth_flow_has_an_inner_choice_and_is_not_taken_for_regimes(flow):
    fit = flows.estimate(flow(0), n_classes=[1, 2, 3, 4, 6, 8, 10, 13, 16], **BRIEF)
    print(f"\n{flow.__name__}: chose {fit.model.n_classes}, BIC {fit.bic().idxmin()}")
    assert 1 < fit.model.n_classes < fit.bic().idxmin()
    assert "independence" in flows.failures(fit)


@pytest.mark.parametrize("mean", [0, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_noise_about_one_vector_is_one_class_or_fails_a_check(mean, seed):
    vectors = flows.on_grid(mean, 0, 0.1, seed)
    assert "baseline" in flows.failures(flows.estimate(vectors, n_classes=[2, 3], **BRIEF))
    fit = flows.estimate(vectors, n_classes=[1, 2, 3], **BRIEF)
    print(f"\nnoise about {mean}: chose {fit.model.n_classes}")
    assert fit.model.n_classes == 1 or "baseline" in flows.failures(fit)


@pytest.mark.parametrize(("share", "low", "high"), [(0.005, 1.5, 3), (0.02, 1, 2), (0.05, 0.5, 2)])
def test_gross_outliers_are_named_and_spare_the_true_classes(share, low, high):
    table, rng = flows.three_classes(1).vectors, np.random.default_rng(0)
    rows = rng.choice(len(table), round(share * len(table)), replace=False)
    errors = rng.uniform(low, high, len(rows)) * np.exp(2j * np.pi * rng.random(len(rows)))
    table.loc[rows, "u"], table.loc[rows, "v"] = errors.real, errors.imag
    fit = flows.estimate(table, **BRIEF)
    assert "outliers" in flows.failures(fit)
    assert_has_the_three_classes(fit)


@pytest.mark.parametrize("change", ["rounded", "land"])
def test_rounding_and_land_change_no_class(change):
    table = flows.three_classes(1).vectors
    if change == "rounded":
        table = table.round(1)
    else:  # a spit that cuts the map in two, and an island
        table = table[~table.x.between(20, 26) & (np.hypot(table.x - 42, table.y - 20) > 7)]
    fit = flows.estimate(table, **BRIEF)
    assert (fit.model.n_classes, flows.failures(fit)) == (3, set())
    assert_has_the_three_classes(fit)
