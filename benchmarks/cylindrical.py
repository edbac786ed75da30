"""Mean-field EM against plain NumPy and SciPy, and the sampler's time and memory as maps grow."""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from cylindrical_plain import Plain
from measure import HEADER, measure, row
from threadpoolctl import threadpool_limits

import envbayes as eb
from envbayes.inference.potts.em import HiddenField
from envbayes.models.cylindrical import simulate

PARTS = ("cylindrical", "cylindrical-size")
SIZES = ((11, 27), (30, 99), (250, 400))
PUBLISHED: dict[str, Any] = {"variant": "published", "neighbour_distance": 3}


def compiled() -> dict[str, Any]:
    """The paper's whole pipeline at its 297 sites, on one core as the baseline is."""
    vectors, times = simulate(seed=1).vectors, []
    for _ in range(2):  # the first also compiles the kernels, or loads them
        started = time.perf_counter()
        fit = eb.CylindricalField(vectors, **PUBLISHED).fit(seed=1, cores=1, progressbar=False)
        times.append(time.perf_counter() - started)
    spatial = list(fit.spatial_dependence())
    return {"first": times[0], "seconds": times[1], "bic": list(fit.bic()), "spatial": spatial}


def plain() -> dict[str, Any]:
    model = eb.CylindricalField(simulate(seed=1).vectors, **PUBLISHED)
    data, options = model.data.emission, model.options
    pipeline = Plain(HiddenField(data, model.data.neighbours))
    started = time.perf_counter()
    with threadpool_limits(1):
        found = [
            pipeline.search(data.direction, data.speed, n_classes, options.n_starts)
            for n_classes in options.n_classes
        ]
        bic = [pipeline.bic(data.direction, data.speed, state) for state in found]
        best = found[np.nanargmin(bic)]
        refits = pipeline.bootstrap(best, options.n_bootstrap, np.random.default_rng(1))
    spatial = [best.spatial, *np.quantile(refits, [0.025, 0.975])]
    return {"seconds": time.perf_counter() - started, "bic": list(bic), "spatial": spatial}


def posterior(n_rows: str, n_columns: str, folder: str) -> dict[str, Any]:
    """Default chains and every output, on a field below its critical dependence."""
    size = int(n_rows), int(n_columns)
    vectors = simulate(grid_shape=size, spatial_dependence=0.35, seed=1).vectors
    model = eb.CylindricalField(vectors, n_classes=2, neighbour_distance=3)
    fit = model.fit(seed=1, sweeps=5, cores=2, progressbar=False)
    eb.write_outputs(fit, folder)
    sampler = fit.sampler
    sweeps = (sampler.tune + sampler.draws) * sampler.sweeps * sampler.chains / 2
    return fit.results() | {"site_sweep": fit.sampling_seconds / sweeps / len(vectors)}


def main(scratch: Path, parts: list[str]) -> None:
    results, cache = scratch / "results.json", scratch / "cache"

    def run(*arguments: Any) -> dict[str, Any]:
        return measure([__file__, str(results), *map(str, arguments)], results, cache)

    if "cylindrical" in parts:
        ours, theirs = run("compiled"), run("plain")
        for label, result in (("envbayes", ours), ("NumPy and SciPy", theirs)):
            print(
                f"{label}: {result['seconds']:.2f} s, {result['peak']:.2f} GB; BIC "
                f"{np.round(result['bic'], 1)}, dependence {np.round(result['spatial'], 3)}"
            )
        ratio = theirs["seconds"] / ours["seconds"]
        print(f"{ratio:.0f} times as fast. With nothing compiled yet: {ours['first']:.0f} s\n")
    if "cylindrical-size" in parts:
        print(HEADER)
        lines = []
        for number, size in enumerate((SIZES[0], *SIZES)):
            one, label = run("posterior", *size, scratch / "out"), f"{np.prod(size):,} sites"
            print(row(label if number else f"{label}, compiling", one), flush=True)
            lines.append(
                f"{label}: {1e9 * one['site_sweep']:,.0f} ns a site and sweep; converged: "
                f"{one['converged']}; dependence {one['spatial_dependence']}"
            )
        print("", *lines[1:], sep="\n")


if __name__ == "__main__":
    file, kind, *arguments = sys.argv[1:]
    Path(file).write_text(json.dumps(globals()[kind](*arguments)))
