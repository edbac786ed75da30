"""The abundance model as a competent user would write it, for nutpie and for JAGS.

Both get the model's own design and priors. Their ESS is over the parameters that envbayes keeps,
and leaves out each cell's noise.
"""

from pathlib import Path
from typing import Any

import numpy as np
import peers
import pymc as pm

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


def arrays(model: Abundance) -> dict[str, np.ndarray]:
    """The spatial basis is turned so that its weights' prior is independent."""
    seen = model.data.cells.surveyed
    fixed = model.data.terms.fixed[seen]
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


def jags(model: Abundance, draws: int, folder: Path) -> dict[str, Any]:
    data, priors = arrays(model), model.priors
    spatial, names = ["", ""], ["coefficients", "noise_precision"]
    if "basis" in data:
        prior = priors["spatial_precision"]
        spatial = ["+ inprod(basis[i, ], axes)", JAGS_SPATIAL % (prior["mu"], prior["sigma"] ** -2)]
        names += ["axes", "spatial_precision"]
    noise = priors["noise_precision"]
    text = JAGS_MODEL % (spatial[0], noise["alpha"], noise["beta"], spatial[1])
    start = {"coefficients": model.laplace.weights[: len(data["zeros"])], "noise_precision": 1}
    posterior, seconds = peers.jags(text, data, start, names, draws, folder)
    return peers.scores(posterior, seconds, intercept="coefficients")
