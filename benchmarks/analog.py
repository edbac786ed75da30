"""The analog model's speed against baselines and a release, and its growth with the data."""

from pathlib import Path
from typing import Any

from measure import CASES, HEADER, RELEASE, fit, install_release, measure, rate, row

from envbayes.models.analog import simulate

PARTS = ("memory", "memory-plain", "calibrated", "calibrated-plain", "release", "size")
PAPER_GRID = 46, 71  # less the land, that is just over the paper's 3,132 cells
CASE = CASES / "analog-mallard.toml"
SPEC = """
model = "analog"
data.counts = { file = "counts.csv", site = "site", time = "time", count = "count", \
lon = "lon", lat = "lat" }
data.forcing.file = "forcing.nc"
options.target = 2020
sampler.seed = 1
"""


def simulated_spec(folder: Path, n_sites: int, n_years: int, grid: tuple[int, int]) -> Path:
    folder.mkdir()
    example = simulate(n_sites=n_sites, n_years=n_years, grid_shape=grid, missing=0.015, seed=1)
    example.counts.to_csv(folder / "counts.csv", index=False)
    example.forcing.to_netcdf(folder / "forcing.nc")
    (folder / "spec.toml").write_text(SPEC)
    return folder / "spec.toml"


def plain(scratch: Path, spec: Path, *overrides: str) -> dict[str, Any]:
    script, results = Path(__file__).with_name("analog_plain.py"), scratch / "plain.json"
    return measure([str(script), str(spec), str(results), *overrides], results, scratch / "cache")


def show(name: str, run: dict[str, Any]) -> dict[str, Any]:
    print(row(name if run.get("converged", True) else f"{name} (not converged)", run), flush=True)
    return run


def beside_the_release(scratch: Path, case: Path) -> dict[str, float]:
    """Wall times over those of `RELEASE`, at each one's default settings."""
    release = install_release()
    fit(scratch, case, "sampler.tune=10", "sampler.draws=10", package=release)  # to compile
    paper = simulated_spec(scratch / "paper", 1067, 45, PAPER_GRID)
    ratios = {}
    for name, spec in {"The mallard case": case, "The paper's size": paper}.items():
        wall = show(name, fit(scratch, spec))["wall"]
        before = show(f"{name}, at {RELEASE[:7]}", fit(scratch, spec, package=release))["wall"]
        ratios[f"{name}, over the release's time"] = wall / before
    for name in ("dengue", "influenza"):
        if (spec := CASES.parent / f"surveys/{name}.toml").exists():
            wall = show(f"Weekly {name}", fit(scratch, spec))["wall"]
            ratios[f"Weekly {name}, over the release's time at the paper's size"] = wall / before
    return ratios


def at_ten_times(scratch: Path) -> dict[str, float]:
    """The growth in time and memory, with ten times the sites and with ten times the years."""
    # Tuning is too short to add repeats, so both sizes make about as many moves.
    short = "sampler.tune=15", "sampler.draws=200", "sampler.chains=2", "options.n_basis=16"
    sizes = {"sites": ((1067, 45), (10670, 45)), "times": ((200, 100), (200, 1000))}
    ratios = {}
    for what, pair in sizes.items():
        runs = []
        for n_sites, n_years in pair:
            spec = simulated_spec(scratch / f"{n_sites}-{n_years}", n_sites, n_years, (6, 8))
            runs.append(show(f"{n_sites:,} sites, {n_years:,} years", fit(scratch, spec, *short)))
        for key in ("sampling_seconds", "wall", "peak"):
            ratios[f"Ten times the {what}, {key}"] = runs[1][key] / runs[0][key]
    return ratios


def main(scratch: Path, parts: list[str]) -> None:
    case = CASE
    if not case.exists():
        print(f"{CASE} is absent, so simulated data of its size stand in for it.\n")
        case = simulated_spec(scratch / "case", 980, 19, (12, 22))
    print(HEADER)

    show("Default, with nothing compiled yet", fit(scratch, case))
    ratios = {}
    for variant in ("memory", "calibrated"):
        if not {variant, f"{variant}-plain"} & set(parts):
            continue
        choice = f"options.variant={variant}"
        tuned = rate(show(f"{variant}: tuned", fit(scratch, case, choice)))
        if variant in parts:
            name = f"{variant}: the paper's scheme"
            scheme = "options.method=metropolis", "sampler.tune=300", "sampler.draws=1500"
            ratios[f"Speed over {name}"] = tuned / rate(
                show(name, fit(scratch, case, choice, *scheme))
            )
        if (name := f"{variant}-plain") in parts:
            ratios[f"Speed over {name}"] = tuned / rate(show(name, plain(scratch, case, choice)))

    if "release" in parts:
        ratios |= beside_the_release(scratch, case)
    if "size" in parts:
        ratios |= at_ten_times(scratch)
    for name, ratio in ratios.items():
        print(f"{name}: {ratio:.2f} times")
