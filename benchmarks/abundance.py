"""The seal survey against plain nutpie, JAGS and the paper's sampler, and memory as maps grow."""

import shutil
from pathlib import Path
from typing import Any

import abundance_plain as plain
from measure import CASES, HEADER, headline, rate, row, runner, serve

import envbayes as eb
from envbayes.models.abundance import simulate

PARTS = ("abundance", "abundance-peers", "abundance-size")
CASE = CASES / "abundance-seal.toml"
# The baselines mix slowly, so shorter chains would say little about their ESS.
NUTPIE_DRAWS, JAGS_DRAWS = 10_000, 8_000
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
            if form == "GLM":
                headline("abundance", rate(runs["default"]) / rate(runs["nutpie"]), "plain nutpie")
        print("", *lines, "", sep="\n")
    if "abundance-size" in parts:
        print(HEADER)
        for shape in SIZES:
            one = run("grid", *shape)
            print(row(f"{one['n_cells']:,} cells", one), flush=True)
            print(f"Converged: {one['converged']}. Total {one['total']}; truth {one['truth']}")


if __name__ == "__main__":
    serve(globals())
