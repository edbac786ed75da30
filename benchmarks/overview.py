"""The one table: every model cold and warm beside a release, against its peer, and when large."""

import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from queue import SimpleQueue
from statistics import geometric_mean
from typing import Any

import ratios
import tenfold
from measure import CASES, RELEASE, environment, fit, install_release, rate, runner, two_cores

from envbayes.models import REGISTRY

# The demos always run, as they compile what the others need.
PARTS = ("overview-demos", "overview-cases", "overview-tenfold", "overview-baselines")
REAL_CASES = {
    "analog": "mallard",
    "cylindrical": "radar",
    "abundance": "seal",
    "changepoint": "pm10",
}
TENFOLD_LIMIT = 240  # seconds
BRIEF = "sampler.tune=10", "sampler.draws=10"
WRITE_EXAMPLE = """
import pathlib, sys
from envbayes.models import model_class
model_class(sys.argv[1]).write_example(pathlib.Path(sys.argv[2]))
"""
HEADER = """\
| Spec | Warm, s | The release's | Speed-up | ESS/s, over the release's | Cold, s \
| The release's | Peak, GB | Against a baseline | Tenfold, s | Its peak, GB |
|---|--:|--:|--:|--:|--:|--:|--:|---|--:|--:|"""

type Row = dict[str, Any]


def measure_demo(name: str, folder: Path, release: Path) -> Row:
    """The release's demo, with empty caches and then again, here and at the release."""
    example = folder / "example"
    example.mkdir(parents=True)
    writing = environment(folder / "example-cache", release)
    subprocess.run([sys.executable, "-c", WRITE_EXAMPLE, name, example], env=writing, check=True)
    row = {}
    for run in ("cold", "warm"):
        row[run] = fit(folder, example / "spec.toml")
        row[f"release_{run}"] = fit(folder, example / "spec.toml", package=release)
    return row


def measure_case(spec: Path, folder: Path, release: Path) -> Row:
    """A real case, warm. A brief run first compiles whatever the demo did not."""
    row = {}
    for key, package in (("warm", None), ("release_warm", release)):
        fit(folder, spec, *BRIEF, package=package)
        row[key] = fit(folder, spec, package=package)
    return row


def measure_tenfold(name: str, folder: Path) -> Row:
    """Chains that mix badly run to their cap, which could take most of the hour."""
    try:
        return runner(tenfold.__file__, folder, TENFOLD_LIMIT)("fit", name)
    except subprocess.TimeoutExpired:
        return {}


def measure_ratios(scratch: Path) -> dict[str, Row]:
    """Baselines spend long compiling, so two models run at once, each held to a core of its own."""
    free: SimpleQueue[str] = SimpleQueue()
    for core in (cores := two_cores()):
        free.put(core)

    def compare(name: str) -> Row:
        core = free.get()
        try:
            return runner(ratios.__file__, scratch / name)("compare", name, core)
        except subprocess.CalledProcessError:  # its error is shown, and the hour's work is kept
            return {"text": "failed"}
        finally:
            free.put(core)

    with ThreadPoolExecutor(len(cores)) as threads:
        return dict(zip(ratios.BASELINES, threads.map(compare, ratios.BASELINES), strict=True))


def line(label: str, row: Row) -> str:
    def wall(key: str) -> str:
        if key not in row:
            return ""
        if not row[key]:
            return f"over {TENFOLD_LIMIT}"
        return f"{row[key]['wall']:.1f}" + ("" if row[key]["converged"] else "\\*")

    def peak(key: str) -> str:
        return f"{row[key]['peak']:.2f}" if row.get(key) else ""

    cells = [label, wall("warm"), wall("release_warm"), f"{speed_up(row):.2f}"]
    cells += [f"{rate(row['warm']) / rate(row['release_warm']):.2f}"]
    cells += [wall("cold"), wall("release_cold"), peak("warm")]
    cells += [row.get("ratio", {}).get("text", ""), wall("tenfold"), peak("tenfold")]
    return f"| {' | '.join(cells)} |"


def speed_up(row: Row) -> float:
    return row["release_warm"]["wall"] / row["warm"]["wall"]


def totals(rows: dict[str, Row]) -> list[str]:
    demos = [row for row in rows.values() if "cold" in row]
    extra, before = (
        sum(row[f"{side}cold"]["wall"] - row[f"{side}warm"]["wall"] for row in demos)
        for side in ("", "release_")
    )
    mean = geometric_mean(map(speed_up, rows.values()))
    lines = [
        f"The release is {RELEASE[:7]}. A star marks a fit that failed a check of convergence.",
        f"The geometric mean of the speed-ups is {mean:.2f}.",
        f"First runs take {extra:.0f} s more in all, and the release's {before:.0f} s more.",
    ]
    if row := rows.get("`analog`"):
        ours, theirs = (row[key]["saved"] for key in ("warm", "release_warm"))
        lines.append(f"The analog demo saves {ours:.1f} MB, and the release's {theirs:.1f} MB.")
    return lines


def main(scratch: Path, parts: list[str]) -> None:
    started, release = time.perf_counter(), install_release()
    rows: dict[str, Row] = {}

    def done(label: str, row: Row) -> None:
        rows[label] = row
        minutes = (time.perf_counter() - started) / 60
        print(f"{minutes:4.1f} min {line(label, row)}", file=sys.stderr)

    for name in REGISTRY:
        row = measure_demo(name, scratch / name, release)
        if "overview-tenfold" in parts:
            row["tenfold"] = measure_tenfold(name, scratch / name)
        done(f"`{name}`", row)
    for name in REAL_CASES if "overview-cases" in parts else ():
        if (spec := CASES / f"{name}-{REAL_CASES[name]}.toml").exists():
            done(spec.stem, measure_case(spec, scratch / name, release))
        else:
            print(f"{spec} is absent, and is left out. Set ENVBAYES_SHARED.", file=sys.stderr)
    if "overview-baselines" in parts:
        for name, ratio in measure_ratios(scratch).items():
            rows[f"`{name}`"]["ratio"] = ratio

    print(HEADER, *(line(*item) for item in rows.items()), "", *totals(rows), sep="\n")
    print(f"All this took {(time.perf_counter() - started) / 60:.0f} minutes.")
    Path("out/bench.json").write_text(json.dumps(rows, indent=1))
