"""Kernels that are compiled from their listed types, ahead of the fit that needs them."""

import inspect
import json
import os
import subprocess
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest

from envbayes.inference.jobs import signatures
from envbayes.inference.jobs.signatures import Signature, describe, read_signatures
from envbayes.inference.steps.warped import Warp
from envbayes.models import REGISTRY

STALE = "Run `make signatures`."


class Outcome(NamedTuple):
    compiled: list[str]
    stdout: str


def test_types_survive_json():
    frozen = np.ones(3)
    frozen.flags.writeable = False
    table = np.ones((4, 4), np.uint32)
    arrays = frozen, table.T, table[::2], table > 0
    values = 1, 2.0, True, *arrays, (1, 2.0), Warp(frozen, frozen), np.random.default_rng()
    kinds = tuple(map(numba.typeof, values))
    assert Signature("", json.loads(json.dumps([*map(describe, kinds)]))).types() == kinds


@pytest.mark.parametrize("name", REGISTRY)
def test_each_listed_kernel_exists_with_so_many_arguments(name):
    assert read_signatures(name, "usual"), STALE
    for entry in read_signatures(name, "usual", "other"):
        function = signatures._named(entry.kernel).py_func
        assert len(entry.types()) == len(inspect.signature(function).parameters), STALE


def run(cache, *arguments):
    """Run the command line. Also lists the kernels that any of its processes had to compile."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "NUMBA_DEBUG_CACHE": "1"}
    command = [sys.executable, "-m", "envbayes", *map(str, arguments)]
    stdout = subprocess.run(
        command, env=environment, capture_output=True, text=True, check=True
    ).stdout
    saved = [line for line in stdout.splitlines() if "data saved" in line and str(cache) in line]
    return Outcome(saved, stdout)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow if name == "modes" else pytest.mark.validation)
        for name in REGISTRY
    ],
)
def test_a_fit_compiles_no_kernel_after_envbayes_compile(name, tmp_path):
    first = run(tmp_path / "cache", "compile", name)
    assert first.compiled
    assert "kernels are ready" in first.stdout
    brief = ["--set=sampler.draws=20", "--set=sampler.tune=60", "-q"]
    assert not run(tmp_path / "cache", "demo", name, "-o", tmp_path / "out", *brief).compiled, STALE


@pytest.mark.slow
@pytest.mark.model("harvest")
def test_a_first_fit_shares_the_compiling_and_gives_the_same_draws(tmp_path):
    brief = ["--set=sampler.draws=20", "--set=sampler.tune=20", "--set=sampler.cores=2", "-q"]
    cold, warm = (
        run(tmp_path / "cache", "demo", "harvest", "-o", tmp_path / name, *brief)
        for name in ("cold", "warm")
    )
    assert 0 < len(cold.compiled) == len(set(cold.compiled))
    assert not warm.compiled
    tables = [(tmp_path / name / "parameters.csv").read_text() for name in ("cold", "warm")]
    assert tables[0] == tables[1]
