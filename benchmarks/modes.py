"""Both routes against their peers on the TRMM case, and a field that is larger than its memory."""

import os
import time
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import peers
import pymc as pm
import pytensor
import pytensor.tensor as pt
from measure import CASES, HEADER, rate, row, runner, serve
from threadpoolctl import threadpool_limits

import envbayes as eb
from envbayes.models.modes import simulate

PARTS = ("modes", "modes-size")
CASE = CASES / "modes-trmm.toml"
YEARS, SHAPE = 40, (720, 1450)
CAP = 10**9  # bytes


def ours(folder: str) -> dict[str, Any]:
    return eb.read_spec(CASE, ["sampler.cores=2"]).fit(progressbar=False).results()


def scanned(folder: str) -> dict[str, Any]:
    """The same priors, with one scan over all the modes, which starts its errors at zero."""
    model: Any = eb.read_spec(CASE).model
    prior, n = model.priors["coefficients"], len(model.regressions.series)
    with pm.Model():
        weights = pm.Normal("weights", prior["mu"], prior["sigma"], shape=(n, len(prior["mu"])))
        first, second, ma = (
            pm.TruncatedNormal(name, 0, 0.5, lower=-1, upper=1, shape=n)
            for name in ("first", "second", "ma")
        )
        errors = model.regressions.series.T - model.regressions.design.to_numpy() @ weights.T
        filtered = (
            errors[1:].inc(-first * (1 - second) * errors[:-1])[2:].inc(-second * errors[:-2])
        )
        shocks = pytensor.scan(
            lambda now, last, ma: now - ma * last,
            [filtered],
            [pt.zeros(n)],
            [ma],
            return_updates=False,
        )
        noise = pm.Normal.dist(0, pm.HalfNormal("sd", 1, shape=n))
        pm.Potential("fit", pm.logp(noise, shocks).sum())
        options = {"quiet": True, "compute_convergence_checks": False, "target_accept": 0.9}
        idata = pm.sample(
            tune=500, chains=4, cores=2, random_seed=1, nuts_sampler="nutpie", **options
        )
    return peers.scores(idata["posterior"].to_dataset(), idata["posterior"].attrs["sampling_time"])


@threadpool_limits.wrap(limits=1)
def likelihoods(folder: str) -> dict[str, Any]:
    """The EOFs, nine orders and the nested models for each mode, and the two tests."""
    import xeofs
    from statsmodels.stats.diagnostic import acorr_ljungbox
    from statsmodels.tsa.arima.model import ARIMA
    from statsmodels.tsa.stattools import adfuller

    model: Any = eb.read_spec(CASE, ["options.method=ml"]).model
    model.fit().diagnostics()
    started = time.perf_counter()
    model.with_options().fit().diagnostics()
    middle, months = time.perf_counter(), model.data.field.groupby("time.month")
    with warnings.catch_warnings(action="ignore"):
        modes = xeofs.single.EOF(3, standardize=True).fit(months - months.mean(), "time")
        for y in xeofs.single.EOFRotator(3).fit(modes).scores().transpose("mode", ...).values:
            y, design = y / y.std(), model.regressions.design.to_numpy()
            fits = [
                ARIMA(y, design, (p, 0, q), trend="n").fit() for p, q in product(range(3), repeat=2)
            ]
            best = min(fits, key=lambda one: one.aic)
            for size in range(1, design.shape[1]):
                ARIMA(y, design[:, :size], best.model.order, trend="n").fit()
            adfuller(best.resid), acorr_ljungbox(best.resid, [24])
    return {"ours": middle - started, "theirs": time.perf_counter() - middle}


def write_large(path: Path) -> None:
    """A small simulation's modes, stretched over a fine grid with new noise."""
    run, rng = simulate(n_years=YEARS, seed=1), np.random.default_rng(1)
    rows, columns = (
        np.arange(n) * size // n for n, size in zip(SHAPE, run.field.shape[1:], strict=True)
    )
    with netCDF4.Dataset(path, "w") as file:
        axes = {
            "time": np.arange(12 * YEARS),
            "lat": np.linspace(-20, 0, SHAPE[0]),
            "lon": np.linspace(20, 60, SHAPE[1]),
        }
        for name, values in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:] = values
        file["time"].units = "months since 1990-01-01"
        rain = file.createVariable("rain", "f4", [*axes])
        for month, coarse in enumerate(run.field.to_numpy()):
            rain[month] = coarse[rows][:, columns] + 10 * rng.standard_normal(SHAPE, np.float32)


def large(path: str, folder: str) -> dict[str, Any]:
    import resource  # which Windows lacks

    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
    indices = simulate(n_years=YEARS, seed=1).indices
    fit = eb.Modes(eb.read_field(path), indices).fit(seed=1, cores=1, progressbar=False)
    eb.write_outputs(fit, folder)
    return fit.results()


def main(scratch: Path, parts: list[str]) -> None:
    run = runner(__file__, scratch)
    print(HEADER)
    if "modes" in parts and CASE.exists():
        print(row("TRMM, compiling", default := run("ours")), flush=True)
        print(row("TRMM, a scanned graph", plain := run("scanned")))
        print(f"\n{rate(default) / rate(plain):,.1f} times as fast as the scanned graph.")
        one = run("likelihoods")
        print(f"Maximum likelihood: {one['ours']:.2f} s, and {one['theirs']:.2f} s by the peers.\n")
    if "modes-size" in parts:
        os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each thread's buffer would count against the cap
        write_large(path := scratch / "large.nc")
        print(row(f"{path.stat().st_size / 1e9:.1f} GB of field", run("large", path)))


if __name__ == "__main__":
    serve(globals())
