"""A small network against plain nutpie, and time as networks grow."""

from pathlib import Path
from typing import Any

import numpy as np
import peers
import pymc as pm
import pytensor.tensor as pt
from measure import HEADER, rate, row, runner, serve

import envbayes as eb
from envbayes.models.changepoint import simulate
from envbayes.models.changepoint.graph.daily import LAPLACE_SCALE, accumulate

PARTS = ("changepoint", "changepoint-size")
SIZES = ((20, 4), (20, 40), (200, 4))


def simulated(n_stations: int | str, n_years: int | str) -> eb.ChangePoint:
    size = {"n_stations": int(n_stations), "n_years": int(n_years)}
    run = simulate(**size, shared_sd=0.2, station_drift_sd=0.05, missing=0.5, seed=1)
    return eb.ChangePoint(run.observations, run.stations, treatment=run.treatment)


def small(folder: str) -> dict[str, Any]:
    results = simulated(12, 2).fit(seed=1, cores=2, progressbar=False).results()
    return results | {"rho": results["spatial_dependence"]["mean"]}


def plain(folder: str, length: int = 600, chains: int = 4) -> dict[str, Any]:
    """The same model without the change points. Its ESS omits what our fits do not store."""
    model = simulated(12, 2)
    network, priors, calendar = model.data, model.priors, model.data.calendar
    shape, gaps = (2, len(calendar.periods)), np.nonzero(~network.seen)
    with pm.Model():
        rho, gamma, nu, station_sd = (
            priors[name].create_variable(name)
            for name in (
                "spatial_dependence",
                "partial_autocorrelation",
                "degrees_of_freedom",
                "station_sd",
            )
        )
        sigma = pm.HalfNormal("sigma", priors["noise_scale"]["sigma"], shape=2)
        level = pm.Normal("level", network.centre, priors["level_sd"], shape=shape)
        sine = pm.Normal("sine", 0, priors["cycle_sd"], shape=shape)
        cosine = pm.Normal("cosine", 0, priors["cycle_sd"], shape=(2, 4))
        daily = level[:, calendar.period] + sine[:, calendar.period] * np.sin(calendar.angle)
        daily += cosine[:, calendar.season] * np.cos(calendar.angle)
        # The effects sum to zero in each area, which spares NUTS their ridge with the levels.
        kind = pm.Normal("kind", 0, priors["type_sd"]) * (network.type_index - 0.5)
        sizes, order = (
            np.bincount(network.area_index),
            np.argsort(np.argsort(network.area_index, stable=True)),
        )
        parts = [
            pm.ZeroSumNormal(f"in{n}", station_sd, shape=(size,)) for n, size in enumerate(sizes)
        ]
        station = pt.concatenate(parts)[order]
        shared_sd, memory, drift_sd, lasting = (
            priors[name].create_variable(name)
            for name in (
                "shared_sd",
                "shared_correlation",
                "station_drift_sd",
                "station_drift_correlation",
            )
        )
        first = pm.Normal.dist(0, shared_sd / pt.sqrt(1 - memory**2))
        shared = pm.AR(
            "shared", memory[None], shared_sd, init_dist=first, ar_order=1, shape=len(network.y)
        )
        innovations = pm.Laplace("innovations", 0, LAPLACE_SCALE, shape=(len(order), shape[1]))
        drift = accumulate(drift_sd * innovations, lasting, shape[1])
        imputed = pm.Flat("imputed", shape=len(gaps[0]), initval=network.rough_filling()[gaps])
        y = pt.as_tensor(np.nan_to_num(network.y))[gaps].set(imputed)
        departure = y - daily.T[:, network.area_index] - kind - station
        departure -= shared[:, None] + drift.T[calendar.period]
        today = departure[1:].inc(-gamma * departure[:-1])
        weights = network.weights.toarray()
        noise = pm.StudentT.dist(nu, sigma=sigma[network.area_index])
        determinant = pt.linalg.slogdet(np.eye(len(weights)) - rho * weights)[1]
        fit = pm.logp(noise, today - rho * today @ weights.T).sum()
        pm.Potential("fit", fit + len(network.y) * determinant)
        options = {"quiet": True, "compute_convergence_checks": False}
        idata = pm.sample(
            length,
            tune=length,
            chains=chains,
            cores=2,
            random_seed=1,
            nuts_sampler="nutpie",
            **options,
        )
    posterior = idata["posterior"].to_dataset().drop_vars(["imputed", "shared", "innovations"])
    return peers.scores(posterior, posterior.attrs["sampling_time"], rho="spatial_dependence")


def sized(n_stations: str, n_years: str, folder: str) -> dict[str, Any]:
    """Short chains of equal length, which show the cost of a sweep."""
    model = simulated(n_stations, n_years)
    return model.fit(
        seed=1, cores=2, chains=2, tune=30, draws=50, sweeps=3, progressbar=False
    ).results()


def main(scratch: Path, parts: list[str]) -> None:
    run = runner(__file__, scratch)
    print(
        HEADER, row("12 stations, 2 years, compiling", ours := run("small")), sep="\n", flush=True
    )
    if "changepoint" in parts:
        print(row("The same, plain nutpie", theirs := run("plain")))
        print(
            f"\n{rate(ours) / rate(theirs):,.1f} times as fast as nutpie. Spatial dependence is "
            f"{ours['rho']:.3f}, and by nutpie {theirs['rho']:.3f}.\n",
            flush=True,
        )
    if "changepoint-size" in parts:
        for size in SIZES:
            print(row("{} stations, {} years".format(*size), run("sized", *size)), flush=True)


if __name__ == "__main__":
    serve(globals())
