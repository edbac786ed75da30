"""Two-stage sampling against joint nutpie, and its time and memory as the data grow."""

import json
import sys
import time
import tracemalloc
from pathlib import Path
from typing import Any

import pandas as pd
import pymc as pm
from measure import HEADER, measure, rate, row

import envbayes as eb
from envbayes.inference.diagnostics.summary import summarize
from envbayes.inference.recursive.proposals import unpack
from envbayes.inference.recursive.second_stage import SecondStage
from envbayes.models.grouped import simulate
from envbayes.models.grouped.graph import hierarchy

PARTS = ("grouped", "grouped-size", "grouped-methods")
SETTINGS: dict[str, Any] = {"seed": 1, "cores": 2, "progressbar": False}


def example(n_groups: int, n_observations: int) -> pd.DataFrame:
    return simulate(
        n_groups=n_groups,
        n_observations=n_observations,
        population_mean=(1.0, 0.4, -0.2),
        population_sd=(0.5, 0.2, 0.1),
        seed=1,
    ).observations


def model_of(table: pd.DataFrame, method: str = "two-stage") -> eb.Grouped:
    options = {"family": "poisson", "formula": "x1 + x2", "exposure": "exposure"}
    return eb.Grouped(table, method=method, **options)


def figures(fit: Any) -> dict[str, Any]:
    """For the population's parameters, with the stored draws' error counted."""
    ess = fit.effective_draws()
    return {
        "min_ess_bulk": ess.min(),
        "max_rhat": fit.summary().rhat[ess.index].max(),
        "sampling_seconds": fit.sampling_seconds,
        "converged": fit.converged,
    }


def two_stage(n_groups: int, n_observations: int) -> dict[str, Any]:
    table = example(n_groups + 1, n_observations)
    last = table.group == table.group.iloc[-1]
    fit = model_of(table[~last]).fit(**SETTINGS)
    started = time.perf_counter()
    prior = eb.Prior("Exponential", lam=2)
    swapped = fit.model.with_priors(population_sd=prior).fit(**SETTINGS)
    between = time.perf_counter()
    added = fit.update(table[last], progressbar=False)
    changes = {"swap": between - started, "add": time.perf_counter() - between}
    changes |= {"fits": [run.idata.posterior.attrs["group_fits"] for run in (fit, swapped, added)]}

    model, groups = fit.model, unpack(fit.idata["first_stage"].to_dataset())
    population = hierarchy.population(model.layout, model.priors, list(groups))
    tracemalloc.start()
    SecondStage(population, ["pooled"], groups, fit.sampler, False).idata()
    second = {"second": fit.idata.posterior.attrs["second_stage_time"]}
    return figures(fit) | changes | second | {"second_peak": tracemalloc.get_traced_memory()[1]}


def in_stages(n_groups: int, n_observations: int) -> dict[str, Any]:
    return figures(model_of(example(n_groups, n_observations)).fit(**SETTINGS))


def at_once(n_groups: int, n_observations: int) -> dict[str, Any]:
    return figures(model_of(example(n_groups, n_observations), "joint").fit(**SETTINGS))


def user_model(n_groups: int, n_observations: int) -> dict[str, Any]:
    """The general driver, on the group model that a user would write."""

    def group_model(rows: pd.DataFrame) -> pm.Model:
        with pm.Model() as model:
            b = pm.Normal("b", 0, 10, shape=3)
            x1, x2, exposure, y = (
                pm.Data(name, rows[name].to_numpy())
                for name in ("x1", "x2", "exposure", "response")
            )
            pm.Poisson(
                "y", pm.math.exp(b[0] + b[1] * x1 + b[2] * x2 + pm.math.log(exposure)), observed=y
            )
        return model

    def population_model(names: list[str]) -> pm.Model:
        with pm.Model() as model:
            mean, sd = pm.Normal("mean", 0, 5, shape=3), pm.HalfNormal("sd", 1, shape=3)
            pm.Normal("b", mean, sd, shape=(len(names), 3))
        return model

    groups = example(n_groups, n_observations).groupby("group")
    started = time.perf_counter()
    fit = eb.TwoStage(group_model, population_model, groups).fit(**SETTINGS)
    seconds = time.perf_counter() - started
    return figures(fit) | {"sampling_seconds": seconds}


def joint(n_groups: int, n_observations: int, chains: int = 4) -> dict[str, Any]:
    """nutpie at its defaults, on the centred graph, which suits groups with this much data."""
    table = example(n_groups + 1, n_observations)
    model = model_of(table[table.group != table.group.iloc[-1]])
    plain = hierarchy.joint(model.layout, model.priors, list(model.groups), model.groups)
    started = time.perf_counter()
    idata = pm.sample(
        model=plain, chains=chains, cores=2, random_seed=1, quiet=True, nuts_sampler="nutpie"
    )
    whole = time.perf_counter() - started
    summary = summarize(idata["posterior"].to_dataset()[["population_mean", "population_sd"]])
    return {
        "min_ess_bulk": summary.ess_bulk.min(),
        "max_rhat": summary.rhat.max(),
        "sampling_seconds": idata["posterior"].attrs["sampling_time"],
        "refit": whole,
    }


def main(scratch: Path, parts: list[str]) -> None:
    results, cache = scratch / "results.json", scratch / "cache"

    def run(label: str, kind: str, n_groups: int, n_observations: int) -> dict[str, Any]:
        command = [__file__, kind, str(n_groups), str(n_observations), str(results)]
        timing = measure(command, results, cache)
        print(row(label, timing), flush=True)
        return timing

    print(HEADER)
    if "grouped-methods" in parts:
        for method in ("in_stages", "at_once"):
            run(f"Compiling {method}", method, 10, 100)
        for n_groups, size in ((150, 4), (40, 500), (40, 2000)):
            run(f"Two-stage, {n_groups} groups of {size:,}", "in_stages", n_groups, size)
            run(f"Joint, {n_groups} groups of {size:,}", "at_once", n_groups, size)
    if not {"grouped", "grouped-size"} & set(parts):
        return
    cold = run("Two-stage, with nothing compiled yet", "two_stage", 200, 5000)
    warm = run("Two-stage", "two_stage", 200, 5000)
    lines = []
    if "grouped" in parts:
        user = run("`TwoStage` on a plain PyMC group model", "user_model", 200, 5000)
        whole = run("Joint nutpie", "joint", 200, 5000)
        for label, timing in (("Cold", cold), ("Warm", warm), ("A user's model", user)):
            lines.append(f"{label}: {rate(timing) / rate(whole):.1f} times joint nutpie's ESS/s")
        # Only in the cold run is the changed population graph new to the compiler's cache.
        for change in ("swap", "add"):
            lines.append(
                f"{change}: {cold[change]:.1f} s, {whole['refit'] / cold[change]:.0f} times as "
                f"fast as a joint refit and {warm['sampling_seconds'] / cold[change]:.0f} times "
                f"a two-stage one; {warm[change]:.1f} s if compiled before"
            )
        lines.append(f"Groups fitted at first, by the swap and by the addition: {warm['fits']}")
    sizes = {5000: warm}
    if "grouped-size" in parts:
        sizes[500] = run("Two-stage, 500 rows a group", "two_stage", 200, 500)
        sizes[50_000] = run("Two-stage, 50,000 rows a group", "two_stage", 200, 50_000)
    for size, timing in sorted(sizes.items()):
        lines.append(
            f"Stage 2 at {size:,} rows a group: {timing['second']:.1f} s, "
            f"{timing['second_peak'] / 1e6:.0f} MB of arrays; converged: {timing['converged']}"
        )
    print("", *lines, sep="\n")


if __name__ == "__main__":
    kind, n_groups, n_observations, file = sys.argv[1:]
    Path(file).write_text(json.dumps(globals()[kind](int(n_groups), int(n_observations))))
