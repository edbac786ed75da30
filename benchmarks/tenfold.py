"""Each model with its demo's options, on simulated data of ten times the demo's size."""

from importlib import import_module
from typing import Any

from measure import serve

import envbayes as eb


def build(name: str) -> Any:
    simulate = import_module(f"envbayes.models.{name}").simulate
    match name:
        case "analog":
            run = simulate(n_sites=2000, seed=1)
            return eb.AnalogForecast(run.counts, run.forcing, target=2020, survey_month=5, lead=12)
        case "poisson_var":
            run = simulate(n_sites=800, seed=1)
            return eb.PoissonVAR(run.counts, run.covariates, target=2020)
        case "grouped":
            table = simulate(n_groups=240, seed=1).observations
            return eb.Grouped(table, family="poisson", formula="x1", exposure="exposure")
        case "cylindrical":
            vectors = simulate(grid_shape=(70, 80), spatial_dependence=0.35, seed=1).vectors
            return eb.CylindricalField(vectors, n_classes=[2, 3, 4], neighbour_distance=3)
        case "abundance":
            cells = simulate(grid_shape=(90, 100), n_surveyed=900, seed=1).cells
            return eb.Abundance(cells, formula="x1 * x2 + I(x1**2) + I(x2**2)", spatial="rsr")
        case "clusters":
            return eb.Clusters(simulate(n_areas=2810, seed=1).areas, max_share=0.15)
        case "harvest":
            leslie = eb.HarvestLeslie.from_beta(1.5, 2, 8, 0.08, 0.24)
            return eb.Harvest(simulate(leslie, n_years=240, reporting=0.02, seed=1).harvest)
        case "changepoint":
            run = simulate(n_stations=160, seed=1)
            return eb.ChangePoint(run.observations, run.stations, treatment=run.treatment)
        case "calibration":
            run = simulate(n_days=300, timescale=0.1, seed=1)
            options: dict[str, Any] = {"grid": run.grid, "value": "wind", "transform": "sqrt"}
            return eb.Calibration(run.observations, run.sites, **options)
        case "modes":
            run = simulate(shape=(60, 72), seed=1)
            return eb.Modes(run.field, run.indices)
    return eb.Colocation(simulate((120, 160, 200), (25, 45, 105), n_levels=100, seed=1).pairs)


def fit(name: str, folder: str) -> dict[str, Any]:
    eb.write_outputs(found := build(name).fit(seed=1, cores=2, progressbar=False), folder)
    return {"converged": found.converged, "draws": found.sampler.draws}


if __name__ == "__main__":
    serve(globals())
