"""The abundance model as a competent user would write it, for nutpie, JAGS and mgcv.

The samplers get the model's own design, mesh and priors. Their ESS is over the parameters that
envbayes keeps, and leaves out each cell's noise.
"""

import subprocess
import time
from pathlib import Path
from typing import Any

import numpy as np
import peers
import pymc as pm
import pytensor.tensor as pt

from envbayes.data.space.mesh import Mesh
from envbayes.models.abundance import Abundance

JAGS_MODEL = """\
model {
  for (i in 1:length(count)) {
    noise[i] ~ dnorm(0, noise_precision)
    log(rate[i]) <- exposure[i] + inprod(fixed[i, ], coefficients) + noise[i] %s
    count[i] ~ dpois(rate[i])
  }
  coefficients ~ dmnorm(zeros, coefficient_precision)
  noise_precision ~ dgamma(%s, %s)
  %s
}
"""
JAGS_SPATIAL = """\
for (j in 1:length(roughness)) { axes[j] ~ dnorm(0, spatial_precision * roughness[j]) }
  spatial_precision ~ dlnorm(%s, %s)"""
MGCV_SCRIPT = """\
tows <- read.csv("tows.csv"); grid <- read.csv("grid.csv")
suppressMessages(library(mgcv))
fit <- gam(response ~ 0 + factor(time) + s(x, y, k = 60), family = tw(), data = tows)
for (time in unique(tows$time)) cat(sum(predict(fit, cbind(grid, time), type = "response")), "")
"""
N_TERMS = 30  # of the Tweedie's series. The largest tow's peak at about the eighth.


def arrays(model: Abundance) -> dict[str, np.ndarray]:
    """The spatial basis is turned so that its weights' prior is independent."""
    seen = model.data.cells.surveyed
    fixed = model.data.survey_rows.covariates
    found = {
        "count": model.data.cells.count[seen],
        "exposure": np.log(model.data.cells.exposure),
        "fixed": fixed,
        "zeros": np.zeros(fixed.shape[1]),
        "coefficient_precision": model.priors["coefficient_precision"] * fixed.T @ fixed,
    }
    if model.data.neighbours:
        roughness, turn = np.linalg.eigh(model.prepared["roughness"].to_numpy())
        found |= {"basis": model.prepared["basis"].values[seen] @ turn, "roughness": roughness}
    return found


def nutpie(model: Abundance, draws: int) -> dict[str, Any]:
    """Non-centred noise and spatial weights, under `pm.sample`'s defaults."""
    data, priors = arrays(model), model.priors
    with pm.Model():
        coefficients = pm.MvNormal("coefficients", data["zeros"], tau=data["coefficient_precision"])
        precision = priors["noise_precision"].create_variable("noise_precision")
        noise = pm.Normal("noise", shape=len(data["count"])) / pm.math.sqrt(precision)
        predictor = data["exposure"] + data["fixed"] @ coefficients + noise
        if "basis" in data:
            spatial = priors["spatial_precision"].create_variable("spatial_precision")
            white = pm.Normal("white", shape=len(data["roughness"]))
            axes = pm.Deterministic("axes", white / pm.math.sqrt(spatial * data["roughness"]))
            predictor += data["basis"] @ axes
        pm.Poisson("count", pm.math.exp(predictor), observed=data["count"])
        options = {"quiet": True, "compute_convergence_checks": False}
        idata = pm.sample(draws, chains=4, cores=2, random_seed=1, nuts_sampler="nutpie", **options)
    posterior = idata["posterior"].to_dataset().drop_vars(["noise", "white"], errors="ignore")
    return peers.scores(posterior, posterior.attrs["sampling_time"], intercept="coefficients")


def nutpie_trawls(model: Abundance, draws: int, centred: bool) -> dict[str, Any]:
    """A Tweedie with a level for each year, and a Matérn field along the mesh's eigenvectors."""
    data, priors, mesh = model.data, model.priors, Mesh.from_dataset(model.prepared)
    y, unit = data.survey.response, data.parts[0].constants["unit"]
    eigenvalues, vectors = mesh.spectrum
    corners, weights = mesh.interpolation(data.survey.positions)
    # The intercept is part of the levels, as apart they would trade with each other.
    cov = np.eye(len(data.survey.times)) / priors["time_precision"]
    cov += 1 / (priors["coefficient_precision"] * len(y))
    with pm.Model():
        names = "spatial_range", "spatial_sd", "noise_precision", "tweedie_power"
        distance, sd, precision, power = (priors[name].create_variable(name) for name in names)
        levels = pm.MvNormal("levels", np.zeros(len(cov)), cov)
        kappa_squared = 8 / distance**2
        sds = sd * pt.sqrt(4 * np.pi * kappa_squared) / (kappa_squared + eigenvalues)
        along = pm.Normal("white", 0, sds) if centred else sds * pm.Normal("white", shape=len(mesh))
        field = pm.Deterministic("field", vectors @ along)
        log_mean = levels[data.survey.time_index] + (field[corners] * weights).sum(axis=1)
        pm.Potential("tweedie", _tweedie_logp(y / unit, log_mean - np.log(unit), precision, power))
        options = {"quiet": True, "compute_convergence_checks": False}
        idata = pm.sample(draws, chains=4, cores=2, random_seed=1, nuts_sampler="nutpie", **options)
    posterior = idata["posterior"].to_dataset().drop_vars("white")
    seconds = posterior.attrs["sampling_time"]
    return peers.scores(posterior, seconds, range="spatial_range", power="tweedie_power")


def _tweedie_logp(y: np.ndarray, log_mean: Any, precision: Any, power: Any) -> Any:
    """By the series of Dunn and Smyth (2005)."""
    positive, terms = y[y > 0], np.arange(1, N_TERMS + 1)
    shape = (2 - power) / (power - 1)
    log_z = shape * pt.log(positive / (power - 1)) + (1 + shape) * pt.log(precision)
    log_z -= pt.log(2 - power)
    series = log_z[:, None] * terms - (pt.gammaln(terms + 1.0) + pt.gammaln(terms * shape))
    kernel = y * pt.exp((1 - power) * log_mean) / (1 - power)
    kernel -= pt.exp((2 - power) * log_mean) / (2 - power)
    return precision * kernel.sum() + pt.logsumexp(series, axis=1).sum()


def mgcv(model: Abundance, folder: Path) -> dict[str, Any]:
    """The wall time of R, from its start to a point estimate of each year's total."""
    survey = model.data.survey
    folder.mkdir(exist_ok=True)
    for name, header, table in (
        ("tows", "x,y,time,response", [survey.positions, survey.time_index, survey.response]),
        ("grid", "x,y", [model.data.cells.coordinates]),
    ):
        file = folder / f"{name}.csv"
        np.savetxt(file, np.column_stack(table), delimiter=",", header=header, comments="")
    started = time.perf_counter()
    (folder / "gam.R").write_text(MGCV_SCRIPT)
    done = subprocess.run(["Rscript", "gam.R"], cwd=folder, check=True, capture_output=True)
    return {"seconds": time.perf_counter() - started, "totals": done.stdout.decode().split()}


def jags(model: Abundance, draws: int, folder: Path) -> dict[str, Any]:
    data, priors = arrays(model), model.priors
    spatial, names = ["", ""], ["coefficients", "noise_precision"]
    if "basis" in data:
        prior = priors["spatial_precision"]
        spatial = ["+ inprod(basis[i, ], axes)", JAGS_SPATIAL % (prior["mu"], prior["sigma"] ** -2)]
        names += ["axes", "spatial_precision"]
    noise = priors["noise_precision"]
    text = JAGS_MODEL % (spatial[0], noise["alpha"], noise["beta"], spatial[1])
    start = {"coefficients": model.laplaces[0].weights[: len(data["zeros"])], "noise_precision": 1}
    posterior, seconds = peers.jags(text, data, start, names, draws, folder)
    return peers.scores(posterior, seconds, intercept="coefficients")
