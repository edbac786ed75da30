"""The model, as a PyMC graph. docs/modes.md has the same equations."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from envbayes.inference.core.priors import PriorOrConstant, add_parameter
from envbayes.inference.logp.likelihood import CompiledLikelihood
from envbayes.models.modes.graph import kernels
from envbayes.models.modes.options import AR, COEFFICIENTS, MA, SIGMA
from envbayes.models.modes.prediction import residuals

DIMS: dict[str, tuple[str, ...]] = {
    COEFFICIENTS: ("mode", "term"),
    AR: ("mode", "ar_lag"),
    MA: ("mode", "ma_lag"),
    SIGMA: ("mode",),
}


def likelihood(
    series: np.ndarray, design: np.ndarray, order: tuple[int, int]
) -> CompiledLikelihood:
    """Each mode's series is the design times its coefficients, plus an ARMA process."""
    absent = {AR: not order[0], MA: not order[1]}
    design = np.array(design, order="C")
    return CompiledLikelihood(
        "series",
        [name for name in DIMS if not absent.get(name)],
        observed=series,
        logp_and_grad=partial(_logp_and_grad, design, order),
        random=partial(_random, len(series), design, order),
    )


def build(
    likelihood: CompiledLikelihood,
    coords: Mapping[str, Any],
    priors: Mapping[str, PriorOrConstant],
) -> pm.Model:
    """The priors, and the observed series. `coords` has the dimensions in `DIMS`, and the time."""
    with pm.Model(coords=coords, model=None) as model:
        for name in likelihood.inputs:
            add_parameter(name, priors[name], dims=DIMS[name])
        likelihood.observe(dims=("mode", "time"))
    return model


def _logp_and_grad(
    design: np.ndarray, order: tuple[int, int], series: np.ndarray, params: np.ndarray
) -> tuple[float, np.ndarray]:
    return kernels.density(params, series, design, *order)


def _random(
    n_modes: int,
    design: np.ndarray,
    order: tuple[int, int],
    params: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """(mode, time): new series, each from a stationary start."""
    parts = np.split(params, n_modes * np.cumsum([design.shape[1], *order]))
    coefficients, ar, ma, sd = (part.reshape(n_modes, len(part) // n_modes) for part in parts)
    errors = [
        residuals.simulated(partials, order[0], len(design), rng)
        for partials in np.hstack([ar, ma])
    ]
    return coefficients @ design.T + sd * errors
