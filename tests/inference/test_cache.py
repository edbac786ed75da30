"""One cache serves folds, refits and groups."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import envbayes as eb
from envbayes.inference.jobs.cache import JobCache, discard_jobs, remembered_seed, resume_jobs
from envbayes.inference.mcmc.settings import Sampler

DRAWS = xr.Dataset({"theta": ("proposal", [0.5, 1.5])}, attrs={"key": "group"})
# Release 5b8225b wrote this folder, for the rows and settings of the last test and the seed 7.
RELEASED_STORE = Path(__file__).parent / "released_store"


def opened(folder, seed=1, **options):
    cache = JobCache(**options)
    cache.open(folder, seed)
    return cache


def run_folds(store, **settings):
    """The results of three jobs, and which of them had to run."""
    ran, sampler = [], Sampler(**{"seed": 1, "cores": 1, "store": store} | settings)

    def fold(number):
        ran.append(number)
        return number**2

    return resume_jobs(fold, [0, 1, 2], lambda number: [number], sampler, "Folds", False), ran


def test_results_come_back_from_the_folder(tmp_path):
    table, cache = pd.DataFrame({"score": [0.1, np.nan]}), opened(tmp_path)
    cache.put("group", DRAWS)
    cache.put("fold", {"table": table, "array": np.arange(3)})
    later = opened(tmp_path)
    xr.testing.assert_identical(later.get("group"), DRAWS)
    pd.testing.assert_frame_equal(later.get("fold")["table"], table)
    np.testing.assert_array_equal(later.get("fold")["array"], [0, 1, 2])
    assert later.get("absent") is None


def test_results_in_memory_reach_a_folder_that_is_opened_later(tmp_path):
    cache = opened(None, seed=5)
    cache.put("group", DRAWS)
    other = cache.copy()
    other.open(tmp_path, other.remembered_seed(tmp_path))
    other.get("group")
    other.release("group")
    assert "group" in cache.held and cache.folder is None
    assert remembered_seed(tmp_path) == 5
    xr.testing.assert_identical(other.get("group"), DRAWS)


def test_nothing_is_pickled(tmp_path):
    with pytest.raises(ValueError, match="allow_pickle"):
        opened(tmp_path).put("fold", object())


def test_only_damaged_jobs_run_again(tmp_path, caplog):
    assert run_folds(tmp_path) == ([0, 1, 4], [0, 1, 2])
    assert run_folds(tmp_path, cores=2) == ([0, 1, 4], [])
    min(tmp_path.glob("jobs/*.json")).write_text("[[")
    results, ran = run_folds(tmp_path)
    assert results == [0, 1, 4] and len(ran) == 1
    assert "is damaged" in caplog.text
    assert run_folds(tmp_path, seed=2)[1] == [0, 1, 2]


def test_a_cut_or_misnamed_dataset_gets_a_note(tmp_path, caplog):
    opened(tmp_path).put("group", DRAWS)
    content = (tmp_path / "group.nc").read_bytes()
    for key, damaged in {"cut": content[:100], "misnamed": content}.items():
        (tmp_path / f"{key}.nc").write_bytes(damaged)
        assert opened(tmp_path).get(key) is None
        assert f"{key}.nc is damaged" in caplog.text


@pytest.mark.parametrize("text", ["", "[]", '{"seed": -1, "settled": []}', '{"seed": 1}'])
def test_a_damaged_state_gets_a_note(tmp_path, caplog, text):
    (tmp_path / "state.json").write_text(text)
    assert remembered_seed(tmp_path) is None
    opened(tmp_path, seed=3)
    assert "state.json is damaged" in caplog.text
    assert remembered_seed(tmp_path) == 3


def test_discarding_keeps_groups_and_their_seed(tmp_path):
    groups = opened(tmp_path / "both")
    groups.put("group", DRAWS)
    groups.settle(["group"])
    for name in ("both", "folds"):
        run_folds(tmp_path / name)
        discard_jobs(tmp_path / name)
    assert {path.name for path in tmp_path.rglob("*")} == {"both", "group.nc", "state.json"}
    assert remembered_seed(tmp_path / "both") == 1
    assert opened(tmp_path / "both").settled == {"group"}


@pytest.mark.slow
@pytest.mark.model("grouped")
def test_a_store_from_the_release_spares_its_groups_a_refit(tmp_path):
    store = shutil.copytree(RELEASED_STORE, tmp_path / "store")
    rows = pd.DataFrame({"group": [*"aabbcc"], "response": [3, 5, 9, 12, 6, 4]})
    sizes = {"group_draws": 50, "group_tune": 50, "draws": 20, "tune": 20, "chains": 1}
    model = eb.Grouped(rows, family="poisson")
    fit = model.fit(store=store, mend=False, cores=1, progressbar=False, **sizes)
    assert fit.sampler.seed == 7
    assert fit.idata.posterior.attrs["group_fits"] == 0
