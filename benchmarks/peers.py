"""Runs nutpie and JAGS, and scores any peer's draws as envbayes scores its own."""

import subprocess
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from envbayes.inference.diagnostics.summary import summarize


def scores(posterior: xr.Dataset, seconds: float, **means: str) -> dict[str, Any]:
    """Each of `means` gets the mean of the first parameter whose name holds its text."""
    summary = summarize(posterior)
    return {
        "min_ess_bulk": summary.ess_bulk.min(),
        "max_rhat": summary.rhat.max(),
        "sampling_seconds": seconds,
    } | {key: summary["mean"].filter(like=name).iloc[0] for key, name in means.items()}


def nutpie(graph: pm.Model, tune: int, draws: int, chains: int, **means: str) -> dict[str, Any]:
    """The `scores` of a whole graph under `pm.sample`, with its compiling left out."""
    options = {"quiet": True, "compute_convergence_checks": False, "nuts_sampler": "nutpie"}
    idata = pm.sample(
        draws, tune=tune, chains=chains, cores=2, random_seed=1, model=graph, **options
    )
    posterior = idata["posterior"].to_dataset().drop_vars("damping", errors="ignore")
    return scores(posterior, posterior.attrs["sampling_time"], **means)


def jags(
    model: str,
    data: Mapping[str, Any],
    start: Mapping[str, Any],
    names: list[str],
    draws: int,
    folder: Path,
    thin: int = 1,
) -> tuple[xr.Dataset, float]:
    """With its glm module, as four processes of one chain, two at a time."""
    folder.mkdir(exist_ok=True)
    (folder / "model.bug").write_text(model)
    (folder / "data.R").write_text(_dump(data))

    def chain(number: int) -> np.ndarray:
        seed = f'.RNG.name <- "base::Mersenne-Twister"\n.RNG.seed <- {number + 1}\n'
        (folder / f"start{number}").write_text(seed + _dump(start))
        script = ["load glm", "model in model.bug", "data in data.R", "compile"]
        script += [f"parameters in start{number}", "initialize", "update 1000"]
        script += [*(f"monitor {name}, thin({thin})" for name in names), f"update {draws * thin}"]
        (folder / f"run{number}").write_text("\n".join([*script, f"coda *, stem(out{number})\n"]))
        subprocess.run(["jags", f"run{number}"], cwd=folder, check=True, capture_output=True)
        return np.loadtxt(folder / f"out{number}chain1.txt")[:, 1].reshape(-1, draws).T

    started = time.perf_counter()
    with ThreadPoolExecutor(2) as pool:
        values = np.array([*pool.map(chain, range(4))])
    seconds = time.perf_counter() - started
    labels = np.loadtxt(folder / "out0index.txt", str, usecols=0)
    columns = {name: (("chain", "draw"), values[..., n]) for n, name in enumerate(labels)}
    return xr.Dataset(columns), seconds


def _dump(arrays: Mapping[str, Any]) -> str:
    lines = []
    for name, values in arrays.items():
        text = f"c({', '.join(map(repr, np.ravel(values, 'F').tolist()))})"
        if shape := np.shape(values):
            text = f"structure({text}, .Dim = c({', '.join(map(str, shape))}))"
        lines.append(f"{name} <- {text}\n")
    return "".join(lines)
