"""Windows a second against a statsmodels GLM for each, and time and memory on large maps."""

import json
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from measure import measure
from threadpoolctl import threadpool_limits

import envbayes as eb
from envbayes.models.clusters import simulate
from envbayes.models.clusters.sampler.quadrature import Quadrature

PARTS = ("clusters", "clusters-size")
FAMILIES = ("poisson", "binomial", "poisson_lognormal", "zero_inflated_poisson")
SIZES = (
    (3000, 0, "poisson"),
    (200, 0, "permutation"),
    (30_000, 200, "poisson"),
    (3000, 200, "poisson_lognormal"),
)
N_DAYS = 365
N_GLMS, N_ROUNDS = 400, 5


def speeds(folder: str, families: Sequence[str] = FAMILIES) -> dict[str, Any]:
    """On the demo's New York map and one core. Every method is given the same windows."""
    Path(folder).mkdir(exist_ok=True)
    base: Any = eb.read_spec(eb.Clusters.write_example(Path(folder))).model
    models = {name: base.with_options(family=name) for name in families}
    windows = base.scanner.windows
    cases = base.data.areas.cases[:, 0]
    offset = np.log(base.scanner.likelihood.expected[:, 0])
    kept, rng = np.flatnonzero(windows.kept), np.random.default_rng(1)

    def glms() -> int:
        for window in rng.choice(kept, N_GLMS):
            inside = np.zeros(len(cases))
            inside[windows.members(window)] = 1
            sm.GLM(cases, inside, sm.families.Poisson(), offset).fit()
        return N_GLMS

    def scan(model: Any) -> int:
        """Its tables and grids are made anew, and count in its time."""
        arguments = model.scanner.nuisance, model.priors["log_risk"], windows, model.data.intervals
        return sum(
            int(np.isfinite(scores[0]).sum())
            for *_, scores in Quadrature(model.scanner.likelihood, *arguments).scan()
        )

    rates: dict[str, list[float]] = {}
    with threadpool_limits(1):
        for _ in range(N_ROUNDS + 1):  # in turn, so that noise falls on all alike
            for name in ("statsmodels", *models):
                started = time.perf_counter()
                count = scan(models[name]) if name in models else glms()
                rates.setdefault(name, []).append(count / (time.perf_counter() - started))
    return {"rates": {name: np.median(values[1:]) for name, values in rates.items()}}


def large(n_areas: str, cap: str, family: Any, folder: str) -> dict[str, Any]:
    """The defaults, with 999 replicates and every output."""
    settings: dict[str, Any] = {"cluster_size": 40}
    options: dict[str, Any] = {"max_areas": int(cap) or None}
    if family == "permutation":
        settings = {"cluster_size": 10, "n_times": N_DAYS, "cluster_times": 7, "mean_cases": 1}
        options["scan"] = "prospective"
    made = simulate(n_areas=int(n_areas), family=family, seed=1, **settings)
    if family == "permutation":
        made.areas["time"] = pd.Timestamp("2023-01-01") + pd.to_timedelta(
            made.areas.time - 2001, "D"
        )
    model = eb.Clusters(made.areas, family=family, **options)
    fit = model.fit(seed=1, cores=2, progressbar=False)
    eb.write_outputs(fit, folder)
    wrong = int((fit.areas().significant != made.truth["inside"].values[:, -1]).sum())
    return fit.results() | {"wrong": wrong}


def main(scratch: Path, parts: list[str]) -> None:
    results, cache = scratch / "results.json", scratch / "cache"

    def run(*arguments: Any) -> dict[str, Any]:
        arguments = *arguments, scratch / "out"
        return measure([__file__, str(results), *map(str, arguments)], results, cache)

    if "clusters" in parts:
        rates = run("speeds")["rates"]
        print("| Method | Windows a second | Against statsmodels |\n|---|--:|--:|")
        for name, rate in rates.items():
            print(f"| {name} | {rate:,.0f} | {rate / rates['statsmodels']:,.0f} |")
    if "clusters-size" in parts:
        print(
            "| Areas | Family | Windows | Wall, s | Peak, GB | Areas misplaced |\n"
            "|--:|---|--:|--:|--:|--:|"
        )
        for size in ((300, 0, "poisson"), (300, 0, "poisson"), *SIZES):
            one = run("large", *size)
            print(
                f"| {size[0]:,} | {size[2]} | {one['n_windows']:,} | {one['wall']:.0f} | "
                f"{one['peak']:.2f} | {one['wrong']} |",
                flush=True,
            )


if __name__ == "__main__":
    file, kind, *arguments = sys.argv[1:]
    Path(file).write_text(json.dumps(globals()[kind](*arguments)))
