"""The structured likelihood against the dense one, time as records grow, and the two cases."""

import timeit
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from measure import CASES, runner, serve
from scipy import linalg
from threadpoolctl import threadpool_limits

import envbayes as eb
from envbayes.models.calibration import simulate
from envbayes.models.calibration.graph import likelihood, priors
from envbayes.models.calibration.graph.readings import Readings

PARTS = ("calibration",)
RUNS = {
    "MESA, maximum likelihood, compiling": ("mesa", "ml"),
    "MESA, Bayesian": ("mesa", "bayes"),
    "UWME, maximum likelihood": ("uwme", "ml"),
}


def dense(readings: Readings, params: np.ndarray, parts: Any) -> float:
    """Only the value, and with the small covariances made beforehand."""
    times, sites = np.nonzero(readings.seen)
    residual, *fields = (part[np.ix_(sites, sites)] for part in parts)
    total = residual * (times[:, None] == times)
    for function, field in zip(readings.basis[times].T, fields, strict=True):
        total += np.outer(function, function) * field
    root = linalg.cholesky(total, lower=True, overwrite_a=True, check_finite=False)
    left = readings.residuals(params[: len(readings.design)])[readings.seen]
    white = linalg.solve_triangular(root, left, lower=True, check_finite=False)
    return -(white @ white + len(white) * np.log(2 * np.pi)) / 2 - np.log(root.diagonal()).sum()


def timed(model: Any) -> tuple[np.ndarray, float, float]:
    typical = priors.typical_values(model.data, model.readings)
    params = np.concatenate([priors.least_squares(model.readings), *typical.values()])
    value = likelihood.evaluate(model.readings, params)[0]
    times = timeit.repeat(lambda: likelihood.evaluate(model.readings, params), number=10, repeat=9)
    return params, value, np.median(times) / 10


@threadpool_limits.wrap(limits=1)
def against_dense() -> tuple[float, float, float]:
    """On MESA: the seconds of an evaluation and of a dense one, and how far their values differ."""
    mesa: Any = eb.read_spec(CASES / "calibration-mesa.toml").model
    params, value, seconds = timed(mesa)
    covariance = likelihood.Covariance(mesa.readings, params[len(mesa.readings.design) :])
    parts = [covariance.residual_covariance(), *covariance.field_covariances()]
    evaluate = partial(dense, mesa.readings, params, parts)
    return seconds, np.median(timeit.repeat(evaluate, number=1, repeat=3)), abs(value - evaluate())


def case(name: str, method: str, folder: str) -> dict[str, Any]:
    settings = [f"options.method={method}", "sampler.cores=2"]
    fit = eb.read_spec(CASES / f"calibration-{name}.toml", settings).fit(progressbar=False)
    eb.write_outputs(fit, folder)
    return fit.results()


@threadpool_limits.wrap(limits=1)
def main(scratch: Path, parts: list[str]) -> None:
    for n_days in (90, 900):
        run = simulate(n_days=n_days, side=8, seed=1)
        model = eb.Calibration(run.observations, run.sites, grid=run.grid, value="wind", n_basis=2)
        for persistence in (True, False):
            seconds = timed(model.with_options(persistence=persistence))[2]
            print(f"{n_days} simulated days, {persistence=}: {1e3 * seconds:.1f} ms an evaluation")
    if not CASES.exists():
        print("The cases are absent, so their benchmarks are left out. Set ENVBAYES_SHARED.")
        return
    seconds, plain, difference = against_dense()
    print(
        f"MESA: {1e3 * seconds:.2f} ms with the gradient, and {plain:.2f} s dense without it: "
        f"{plain / seconds:,.0f} times. They differ by {difference:.0e}.\n"
    )
    print(
        "| Run | Converged | Smallest ESS | Fitting, s | Wall, s | Peak, GB |\n"
        "|---|---|--:|--:|--:|--:|"
    )
    for name, which in RUNS.items():
        one = runner(__file__, scratch)("case", *which)
        print(
            f"| {name} | {one['converged']} | {one.get('min_ess_bulk', np.nan):,.0f} | "
            f"{one['sampling_seconds']:.1f} | {one['wall']:.0f} | {one['peak']:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    serve(globals())
