"""Every model on simulated data: cold, warm and at ten times the size, with every output."""

from importlib import import_module
from pathlib import Path
from typing import Any

from measure import RATIOS, runner, serve

import envbayes as eb
from envbayes.models import REGISTRY

PARTS = tuple(f"overview-{name}" for name in REGISTRY)
# What grows tenfold, and how many of it are usual.
SIZES = {
    "analog": ("sites", 200),
    "poisson_var": ("sites", 80),
    "grouped": ("groups", 24),
    "cylindrical": ("sites", 297),
    "abundance": ("cells", 900),
    "clusters": ("areas", 300),
    "harvest": ("years", 18),
    "changepoint": ("stations", 12),
    "calibration": ("days", 30),
    "modes": ("cells", 432),
    "colocation": ("profiles", 40),
}


def build(name: str, n: int) -> Any:
    simulate = import_module(f"envbayes.models.{name}").simulate
    match name:
        case "analog":
            run = simulate(n_sites=n, n_years=20, seed=1)
            return eb.AnalogForecast(run.counts, run.forcing, target=2020, survey_month=5, lead=12)
        case "poisson_var":
            run = simulate(n_sites=n, n_years=20, seed=1)
            return eb.PoissonVAR(run.counts, run.covariates, target=2020, n_basis=3)
        case "grouped":
            table = simulate(n_groups=n, seed=1).observations
            return eb.Grouped(
                table,
                group="group",
                response="response",
                family="poisson",
                formula="x1 + offset(log(exposure))",
            )
        case "cylindrical":
            return eb.CylindricalField(
                simulate(grid_shape=(11, n // 11), seed=1).vectors, n_classes=2
            )
        case "abundance":
            cells = simulate(grid_shape=(30, n // 30), n_surveyed=n // 10, seed=1).cells
            return eb.Abundance(cells, formula="x1 * x2 + I(x1**2) + I(x2**2)")
        case "clusters":
            return eb.Clusters(simulate(n_areas=n, seed=1).areas)
        case "harvest":
            leslie = eb.HarvestLeslie.from_beta(1.5, 2, 8, 0.08, 0.24)
            return eb.Harvest(simulate(leslie, n_years=n, reporting=0.02, seed=1).harvest)
        case "changepoint":
            run = simulate(n_stations=n, n_years=2, missing=0.5, seed=1)
            return eb.ChangePoint(run.observations, run.stations, treatment=run.treatment)
        case "calibration":
            run = simulate(n_days=n, side=8, seed=1)
            return eb.Calibration(
                run.observations,
                run.sites,
                grid=run.grid,
                value="wind",
                transform="sqrt",
                n_basis=2,
            )
        case "modes":
            run = simulate(shape=(18, n // 18), seed=1)
            return eb.Modes(run.field, run.indices, n_modes=3)
    return eb.Colocation(simulate([n // 2] * 2, (25, 75), n_levels=100, seed=1).pairs)


def fit(name: str, n: str, folder: str) -> dict[str, Any]:
    eb.write_outputs(found := build(name, int(n)).fit(seed=1, cores=2, progressbar=False), folder)
    return {"converged": found.converged}


def starred_wall(result: dict[str, Any]) -> str:
    star = "" if result["converged"] else "*"
    return f"{result['wall']:.0f}{star}"


def main(scratch: Path, parts: list[str]) -> None:
    print(
        "| Model | Usual size | Ratio | Cold, s | Warm, s | Peak, GB | Tenfold, s | Its peak, GB |"
    )
    print("|---|---|---|--:|--:|--:|--:|--:|")
    for name in (part.removeprefix("overview-") for part in parts):
        (scratch / name).mkdir()
        run, (unit, n) = runner(__file__, scratch / name), SIZES[name]
        cold, warm, large = (run("fit", name, size) for size in (n, n, 10 * n))
        ratio = "none: it is plain nutpie" if name == "poisson_var" else RATIOS.get(name, "not run")
        walls = [starred_wall(result) for result in (cold, warm, large)]
        print(
            f"| `{name}` | {n} {unit} | {ratio} | {walls[0]} | {walls[1]} | {warm['peak']:.2f} | "
            f"{walls[2]} | {large['peak']:.2f} |",
            flush=True,
        )
    print("\nA star marks a fit that failed a check of convergence.")


if __name__ == "__main__":
    serve(globals())
