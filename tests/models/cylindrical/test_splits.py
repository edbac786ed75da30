"""Chains that start from different ways to split a map."""

import numpy as np
import pandas as pd
import pytest

import envbayes as eb
from envbayes.models.cylindrical.sampler import chains

pytestmark = pytest.mark.slow

BRIEF = {"seed": 1, "tune": 30, "chains": 3, "cores": 1, "progressbar": False}
# The light tails of a von Mises keep a chain to the stripes that it has merged.
OPTIONS = {"n_classes": 2, "direction_family": "von_mises", "n_starts": 20, "path_effort": 0.05}


def stripes(bearings):
    """Three stripes for two classes, so two must merge. Each has the same noise, turned."""
    rng = np.random.default_rng(1)
    y, x = np.divmod(np.arange(48), 8)
    offsets, speed = rng.normal(0, 6, 48), 0.3 * rng.weibull(6, 48)
    tables = [
        pd.DataFrame({"x": x + 20 * n, "y": y, "direction": (offsets + bearing) % 360})
        for n, bearing in enumerate(bearings)
    ]
    table = pd.concat([table.assign(speed=speed) for table in tables], ignore_index=True)
    return eb.CylindricalField(table, convention="towards", lattice="queen", **OPTIONS)


def stripe_classes(fit):
    return fit.sites()["class"].to_numpy().reshape(3, -1).mean(axis=1).round().tolist()


def test_a_chain_in_a_far_worse_map_does_not_spoil_the_fit(tmp_path):
    fit = stripes([0, 100, 220]).fit(draws=40, sweeps=2, **BRIEF)
    first, second, third = stripe_classes(fit)
    assert first == second != third
    assert fit.check()["labels"].passed
    splits = fit.other_splits()
    assert splits.log_density_gap.min() > 10
    assert splits.share_changed.max() == pytest.approx(1 / 3, abs=0.02)
    assert "split in other ways, which move up to 33%" in fit.report().answer[0]

    fit.save(tmp_path / "fit.nc")
    longer = eb.load(tmp_path).extend(20, cores=1, progressbar=False)
    np.testing.assert_allclose(longer.probabilities, fit.probabilities, atol=0.1)
    assert longer.results()["other_splits"] == fit.results()["other_splits"]


def test_equal_maps_too_far_apart_fail_the_checks_and_are_not_sampled_for_ever(monkeypatch):
    model = stripes([0, 120, 240])
    sampler = model.sampler_from({key: BRIEF[key] for key in ("seed", "tune", "chains", "cores")})
    # Short chains, as if those were the defaults, which may be lengthened.
    short = sampler.model_construct(sampler.model_fields_set, **dict(sampler) | {"draws": 20})
    monkeypatch.setattr(model, "sampler_from", lambda keywords: short)
    fit = model.fit(progressbar=False)
    assert {"rhat", "labels"} <= {check.name for check in fit.check().failures}
    assert fit.idata["posterior"].attrs["sweeps"] == 30 < chains.MAX_SWEEPS
    assert fit.other_splits().empty
    assert "did not agree on one map" in fit.report().answer[0]
    assert fit.extend(10, progressbar=False).idata["jumps"].sizes["jump"] > 0


def test_chains_with_other_numbers_for_one_map_are_aligned_and_joined():
    model = stripes([0, 0, 180])
    runs = chains._Chains(model, model.sampler_from({"seed": 1, "chains": 2, "cores": 1}), False)
    start = chains.starting_point(
        model.graph, model.priors, chains.read_solutions(model.prepared)[0]
    )
    swapped = {
        name: 1 - value if name == "labels" else value[::-1] for name, value in start.items()
    }
    run = runs.run([start, swapped], tune=10, draws=10)
    assert (run.labels[0] != run.labels[1]).all()
    run = run.renumbered(1)
    assert (run.labels[0] == run.labels[1]).all()
    assert np.ptp(run.means["share"].to_numpy(), axis=0).max() == 0

    joined = run.halved_before(runs.run(run.ends(), tune=10, draws=5))
    assert (joined.labels == run.labels).all()
    assert joined.posterior["draw"].to_numpy().tolist() == list(range(10))
    np.testing.assert_array_equal(joined.posterior["scale"][:, :5], run.posterior["scale"][:, ::2])
