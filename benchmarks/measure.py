"""Runs a command in a fresh process, and measures its wall time and peak memory."""

import json
import math
import os
import runpy
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

CASES = Path(os.environ.get("ENVBAYES_SHARED", "../shared")) / "cases"
RELEASE = "5b8225b9470bc9182adb3a94a4aac70f77ba9999"
HEADER = """\
| Run | Smallest ESS | R-hat | Sampling, s | ESS/s | Wall, s | Peak, GB |
|---|--:|--:|--:|--:|--:|--:|"""


def measure(
    arguments: list[str],
    results: Path,
    cache: Path,
    package: Path | None = None,
    limit: float = math.inf,
) -> dict[str, Any]:
    """Run Python, and add `wall` (s) and `peak` (GB) to the JSON that it writes to `results`.

    Compiled code is cached in `cache`, so the first run with a new folder is a cold one. `package`
    is a folder with another commit's envbayes, to run in place of this one. After `limit` seconds
    the process is ended, and `TimeoutExpired` is raised.
    """
    started, peak = time.perf_counter(), 0
    process = psutil.Popen([sys.executable, *arguments], env=environment(cache, package))
    while process.poll() is None:
        if time.perf_counter() - started > limit:
            process.terminate()  # its workers end with it
            process.wait()
            raise subprocess.TimeoutExpired(arguments, limit)
        with suppress(psutil.NoSuchProcess, psutil.AccessDenied):
            peak = max(peak, sum(map(_memory, [process, *process.children(recursive=True)])))
        with suppress(psutil.TimeoutExpired):
            process.wait(0.25)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, arguments)
    wall = time.perf_counter() - started
    return json.loads(results.read_text()) | {"wall": wall, "peak": peak / 1e9}


def environment(cache: Path, package: Path | None = None) -> dict[str, str]:
    """The variables of a process that keeps its compiled code in `cache`, as for `measure`."""
    variables = os.environ | {
        "NUMBA_CACHE_DIR": str(cache / "numba"),
        "PYTENSOR_FLAGS": f"base_compiledir={cache / 'pytensor'}",
    }
    variables.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    if package:
        variables |= {"PYTHONPATH": str(package), "PYTHONSAFEPATH": "1"}
    return variables


def two_cores() -> list[str]:
    """The numbers of two cores that a process can be held to, or one blank where it cannot."""
    if not hasattr(os, "sched_getaffinity"):
        return [""]
    return [str(core) for core in sorted(os.sched_getaffinity(0))[:2]]


def fit(scratch: Path, spec: Path, *overrides: str, package: Path | None = None) -> dict[str, Any]:
    """Measure `envbayes fit` on two cores. `saved` is the size of its fit, in MB."""
    command = ["-m", "envbayes", "fit", str(spec), "-q", "-o", str(scratch / "out")]
    command += [f"--set={override}" for override in ("sampler.cores=2", *overrides)]
    cache = scratch / ("release-cache" if package else "cache")
    run = measure(command, scratch / "out/results.json", cache, package)
    return run | {"saved": (scratch / "out/fit.nc").stat().st_size / 1e6}


def install_release() -> Path:
    """The folder that holds the package as it was at `RELEASE`."""
    script = runpy.run_path(str(Path(__file__).parents[1] / "scripts/compare-commits.py"))
    return script["install"](RELEASE)


def runner(script: str, scratch: Path, limit: float = math.inf) -> Callable[..., dict[str, Any]]:
    """Measures the script's function of a given name. Its last argument is an output folder."""
    results = scratch / "results.json"

    def run(*arguments: Any) -> dict[str, Any]:
        words = map(str, (script, results, *arguments, scratch / "out"))
        return measure([*words], results, scratch / "cache", limit=limit)

    return run


def serve(functions: dict[str, Any]) -> None:
    """The script's side of `runner`."""
    file, name, *arguments = sys.argv[1:]
    Path(file).write_text(json.dumps(functions[name](*arguments)))


def _memory(process: psutil.Process) -> int:
    """Proportional set size, where there is one: pages shared by forked chains count once."""
    memory = process.memory_full_info()
    return getattr(memory, "pss", memory.rss)


def row(name: str, run: dict[str, Any]) -> str:
    return (
        f"| {name} | {run['min_ess_bulk']:,.0f} | {run['max_rhat']:.3f} | "
        f"{run['sampling_seconds']:.1f} | {rate(run):.1f} | {run['wall']:.0f} | {run['peak']:.2f} |"
    )


def rate(run: dict[str, Any]) -> float:
    return run["min_ess_bulk"] / run["sampling_seconds"]
