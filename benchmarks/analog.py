"""The analog model's speed against two baselines, and its time and memory as the data grow."""

import os
import tempfile
from pathlib import Path
from typing import Any

from measure import measure, rate, table

from envbayes.models.analog import simulate

CASE = Path(os.environ.get("ENVBAYES_SHARED", "../shared")) / "cases/analog-mallard.toml"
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


def main(scratch: Path) -> None:
    cache, out = scratch / "cache", scratch / "out"

    def fit(spec: Path, *overrides: str) -> dict[str, Any]:
        command = ["-m", "envbayes", "fit", str(spec), "-q", "-o", str(out)]
        command += [f"--set={override}" for override in ("sampler.cores=2", *overrides)]
        return measure(command, out / "results.json", cache)

    case = CASE
    if not case.exists():
        print(f"{CASE} is absent, so simulated data of its size stand in for it.\n")
        case = simulated_spec(scratch / "case", 980, 19, (12, 22))
    for variant in ("memory", "calibrated"):
        choice = f"options.variant={variant}"
        runs = {"Tuned, cold": fit(case, choice)} if variant == "memory" else {}
        runs["Tuned"] = fit(case, choice)
        runs["The paper's scheme, compiled"] = fit(case, choice, "options.method=metropolis")
        plain = [
            str(Path(__file__).with_name("analog_plain.py")),
            str(case),
            str(out / "plain.json"),
        ]
        runs["`pm.sample` on a plain graph"] = measure([*plain, choice], out / "plain.json", cache)
        print(f"\nThe {variant} variant\n\n{table(runs)}\n")
        for name in list(runs)[-2:]:
            ratio = rate(runs["Tuned"]) / rate(runs[name])
            print(f"{ratio:.0f} times the ESS/s of: {name}", flush=True)

    # 46 by 71 cells, less the land, is just over the paper's 3,132.
    sizes = {
        f"{n:,} sites, 45 years": fit(simulated_spec(scratch / str(n), n, 45, (46, 71)))
        for n in (1067, 10670)
    }
    small, large = sizes.values()
    print(f"\n{table(sizes)}\n")
    for key in ("sampling_seconds", "wall"):
        print(f"Ten times the sites: {large[key] / small[key]:.1f} times the {key}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
