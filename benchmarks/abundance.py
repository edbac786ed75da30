"""The seal and cod surveys against plain nutpie and other peers, and memory as maps grow."""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import abundance_plain as plain
from measure import CASES, HEADER, rate, row, runner, serve

import envbayes as eb
from envbayes.models.abundance import simulate, simulate_survey

PARTS = ("abundance", "abundance-peers", "abundance-cod", "abundance-size", "abundance-times")
CASE, COD = CASES / "abundance-seal.toml", CASES / "abundance-pcod.toml"
# The baselines mix slowly, so shorter chains would say little about their ESS.
NUTPIE_DRAWS, JAGS_DRAWS = 10_000, 8_000
COD_DRAWS = 1500
SIZES = ((100, 100), (250, 400))


def seals(spatial: str, sampler: str, folder: str) -> dict[str, Any]:
    method = "gibbs" if sampler == "gibbs" else "nuts"
    model: Any = eb.read_spec(
        CASE, [f"options.spatial={spatial}", f"options.method={method}"]
    ).model
    if sampler == "nutpie":
        return plain.nutpie(model, NUTPIE_DRAWS)
    if sampler == "jags":
        return plain.jags(model, JAGS_DRAWS, Path(folder))
    results = model.fit(seed=1, sweeps=150, cores=2, progressbar=False).results()
    return results | {"intercept": results["coefficients"]["Intercept"]["mean"]}


def grid(n_rows: str, n_columns: str, folder: str) -> dict[str, Any]:
    """A tenth of the cells are surveyed. Every output is written."""
    shape = int(n_rows), int(n_columns)
    truth = simulate(grid_shape=shape, n_surveyed=shape[0] * shape[1] // 10, seed=1)
    formula = "x1 * x2 + I(x1**2) + I(x2**2)"
    model = eb.Abundance(truth.cells, formula=formula, spatial="rsr", n_vectors=100)
    fit = model.fit(seed=1, cores=2, progressbar=False)
    eb.write_outputs(fit, folder)
    return fit.results() | {"truth": int(truth.truth["abundance"].sum())}


def cod(sampler: str, folder: str) -> dict[str, Any]:
    model: Any = eb.read_spec(COD).model
    if sampler == "mgcv":
        return plain.mgcv(model, Path(folder))
    if sampler != "default":
        return plain.nutpie_trawls(model, COD_DRAWS, centred=sampler == "centred")
    fit = model.fit(seed=1, cores=2, progressbar=False)
    eb.write_outputs(fit, folder)
    means = {"range": fit.draws("spatial_range").mean(), "power": fit.draws("tweedie_power").mean()}
    return fit.results() | means


def times(folder: str) -> dict[str, Any]:
    """20,000 points, 100,000 cells and 20 times, each with its field. Every output is written."""
    survey, cells, truth = simulate_survey(
        grid_shape=(250, 400),
        n_points=20_000,
        n_times=20,
        family="tweedie",
        time_sd=0.4,
        seed=1,
    )
    model = eb.Abundance(
        cells,
        survey=survey,
        time="year",
        family="tweedie",
        formula="depth + I(depth**2)",
        spatial="matern",
        spatiotemporal="ar1",
    )
    fit = model.fit(seed=1, cores=2, progressbar=False)
    eb.write_outputs(fit, folder)
    totals = fit.totals().xs("total", level="part")
    covered = (totals.lower.to_numpy() <= truth) & (truth <= totals.upper.to_numpy())
    return fit.results() | {"covered": int(covered.sum())}


def compare_on_cod(run: Callable[..., dict[str, Any]]) -> None:
    print(HEADER, row("Cod, compiling", run("cod", "default")), sep="\n")
    runs = {}
    for sampler in ("default", "centred", "non-centred"):
        runs[sampler] = result = run("cod", sampler)
        print(row(f"Cod, {sampler}", result), flush=True)
    for sampler, result in runs.items():
        print(
            f"{sampler}: the default is {rate(runs['default']) / rate(result):.1f} times as fast. "
            f"Range {result['range']:.1f}, power {result['power']:.3f}"
        )
    if shutil.which("Rscript"):
        print("mgcv:", run("cod", "mgcv"))


def main(scratch: Path, parts: list[str]) -> None:
    run = runner(__file__, scratch)
    seal = bool({"abundance", "abundance-peers"} & {*parts})
    if seal and not CASE.exists():
        print("The seal survey is absent, so its benchmark is left out. Set ENVBAYES_SHARED.")
    elif seal:
        samplers = ["default", "nutpie"]
        if "abundance-peers" in parts:
            samplers += ["gibbs", *(["jags"] if shutil.which("jags") else [])]
        print(HEADER, row("GLM, compiling", run("seals", "none", "default")), sep="\n")
        lines = []
        for form, spatial in (("GLM", "none"), ("Spatial", "rsr")):
            runs = {}
            for sampler in samplers:
                runs[sampler] = result = run("seals", spatial, sampler)
                print(row(f"{form}, {sampler}", result), flush=True)
                if sampler == "default":
                    continue
                lines.append(
                    f"{form}: the default is {rate(runs['default']) / rate(result):,.1f} times as "
                    f"fast as {sampler}, whose intercept is {result['intercept']:.2f}"
                )
        print("", *lines, "", sep="\n")
    if "abundance-cod" in parts and COD.exists():
        compare_on_cod(run)
    elif "abundance-cod" in parts:
        print("The cod survey is absent, so its benchmark is left out. Set ENVBAYES_SHARED.")
    if "abundance-times" in parts:
        one = run("times")
        print(HEADER, row("20 times", one), sep="\n")
        print(f"Converged: {one['converged']}. {one['covered']} of 20 totals are covered.")
    if "abundance-size" in parts:
        print(HEADER)
        for shape in SIZES:
            one = run("grid", *shape)
            print(row(f"{one['n_cells']:,} cells", one), flush=True)
            print(f"Converged: {one['converged']}. Total {one['total']}; truth {one['truth']}")


if __name__ == "__main__":
    serve(globals())
