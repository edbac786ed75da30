"""The analog model's speed against two baselines, and its time and memory as the data grow."""

from pathlib import Path
from typing import Any

from measure import CASES, HEADER, headline, measure, rate, row

from envbayes.models.analog import simulate

PARTS = ("memory", "memory-plain", "calibrated", "calibrated-plain", "size")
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


def fit(scratch: Path, spec: Path, *overrides: str) -> dict[str, Any]:
    command = ["-m", "envbayes", "fit", str(spec), "-q", "-o", str(scratch / "out")]
    command += [f"--set={override}" for override in ("sampler.cores=2", *overrides)]
    return measure(command, scratch / "out/results.json", scratch / "cache")


def plain(scratch: Path, spec: Path, *overrides: str) -> dict[str, Any]:
    script, results = Path(__file__).with_name("analog_plain.py"), scratch / "plain.json"
    return measure([str(script), str(spec), str(results), *overrides], results, scratch / "cache")


def main(scratch: Path, parts: list[str]) -> None:
    case = CASE
    if not case.exists():
        print(f"{CASE} is absent, so simulated data of its size stand in for it.\n")
        case = simulated_spec(scratch / "case", 980, 19, (12, 22))
    print(HEADER)

    def show(name: str, run: dict[str, Any]) -> dict[str, Any]:
        print(row(name, run), flush=True)
        return run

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

    if "size" in parts:
        # 46 by 71 cells, less the land, is just over the paper's 3,132.
        small, large = (simulated_spec(scratch / str(n), n, 45, (46, 71)) for n in (1067, 10670))
        show("1,067 sites, 45 years", fit(scratch, small))
        # Too short for the sampler to add repeats, so both sizes make as many moves.
        short = "sampler.tune=15", "sampler.draws=200", "sampler.chains=2", "options.n_basis=16"
        brief, long = (simulated_spec(scratch / f"{n}-years", 200, n, (6, 8)) for n in (100, 1000))
        pairs = {
            "sites": {"1,067 sites": small, "10,670 sites": large},
            "times": {"100 years": brief, "1,000 years": long},
        }
        for what, specs in pairs.items():
            few, many = (
                show(f"{name}, short", fit(scratch, specs[name], *short)) for name in specs
            )
            for key in ("sampling_seconds", "wall", "peak"):
                ratios[f"Ten times the {what}, {key}"] = many[key] / few[key]
    if ratio := ratios.get("Speed over memory: the paper's scheme"):
        headline("analog", ratio, "the paper's scheme")
    for name, ratio in ratios.items():
        print(f"{name}: {ratio:.1f} times")
