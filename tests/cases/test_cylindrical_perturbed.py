"""The real radar maps: their number of classes, and known changes to them."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import envbayes as eb
import flows
from envbayes.inference.potts.alignment import disagreement
from envbayes.models.cylindrical.sampler.cross_validation import (
    cross_validate,
    fewest_within_one_se,
)
from helpers import SHARED, needs_shared

pytestmark = needs_shared
FILES = {
    "2 March": "TOTL_ROSE_2023_03_02_1300.tuv",
    "6 March": "TOTL_ROSE_2023_03_06_0900.tuv",
    "MARACOOS": "hfr_rtv_midatl_6km_oi_maracoos_2022_02_21_1200.nc",
}
OFFERED = [1, 2, 3, 4, 5, 6, 8, 12]


def read(name):
    return eb.read_vectors(SHARED / "data/radar" / FILES[name])


@cache
def table():
    vectors = read("6 March")
    columns = {name: vectors[name].to_numpy() for name in ("lon", "lat", "speed")}
    return pd.DataFrame(columns | {"direction": np.rad2deg(vectors["direction"].to_numpy())})


def estimate(vectors, **options):
    return flows.estimate(vectors, convention="towards", **{"neighbour_distance": 4.5} | options)


@cache
def original():
    return estimate(table())


@pytest.mark.parametrize("name", FILES)
def test_the_choice_is_inside_a_wide_range_whatever_the_layouts(name):
    data = eb.CylindricalField(read(name)).data
    n_layouts = 5 if name == "MARACOOS" else 20
    tables = [cross_validate(data, OFFERED, n_layouts, seed=seed) for seed in (0, 1)]
    chosen = [fewest_within_one_se(table) for table in tables]
    print(f"\n{name}: chose {chosen}", *(table.T.round(2) for table in tables), sep="\n")
    assert OFFERED[0] < chosen[0] == chosen[1] < OFFERED[-2]


def test_turning_and_scaling_change_only_directions_and_speeds():
    changed = table().assign(direction=(table().direction + 70) % 360, speed=table().speed * 3)
    before, after = original().classes(), estimate(changed).classes()
    assert len(after) == len(before)
    assert flows.degrees_apart(after.direction_deg, before.direction_deg + 70).max() < 0.1
    np.testing.assert_allclose(after.mean_speed, 3 * before.mean_speed, rtol=1e-3)


def test_a_thinned_map_keeps_its_fastest_class_and_most_of_its_map():
    kept = np.random.default_rng(1).random(len(table())) < 0.7
    fit = estimate(table()[kept])
    before, after = original().classes().iloc[-1], fit.classes().iloc[-1]
    maps = original().sites()["class"].to_numpy()[kept], fit.sites()["class"].to_numpy()
    changed = disagreement(maps[0] - 1, maps[1] - 1, 5)
    print(f"\nthinned: {fit.model.n_classes} classes, {changed:.0%} changed\n{before}\n{after}")
    assert abs(fit.model.n_classes - original().model.n_classes) <= 1
    assert flows.degrees_apart(after.direction_deg, before.direction_deg) < 10
    assert after.mean_speed == pytest.approx(before.mean_speed, rel=0.15)
    assert changed < 0.3


def test_a_planted_patch_is_a_class_with_its_direction_and_speed():
    planted, rng = table().copy(), np.random.default_rng(1)
    offsets = planted[["lon", "lat"]] - planted[["lon", "lat"]].median()
    patch = np.hypot(0.74 * offsets.lon, offsets.lat).nsmallest(80).index
    planted.loc[patch, "direction"] = rng.normal(45, 10, len(patch))
    planted.loc[patch, "speed"] = rng.normal(0.5, 0.05, len(patch))
    fit = estimate(planted, n_classes=[2, 3, 4, 5, 6, 7])
    labels = fit.sites()["class"].iloc[patch]
    found = fit.classes().loc[labels.mode()[0]]
    print(
        f"\nplanted: {fit.model.n_classes} classes, {(labels == found.name).sum()} sites\n{found}"
    )
    assert (labels == found.name).mean() > 0.95
    assert flows.degrees_apart(found.direction_deg, 45) < 5
    assert found.mean_speed == pytest.approx(0.5, rel=0.05)
