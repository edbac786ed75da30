"""The memory variant's step methods, and where its chains start."""

import numpy as np
import pymc as pm
import xarray as xr

from envbayes.inference.steps import Step
from envbayes.models.analog.data.inputs import AnalogData
from envbayes.models.analog.data.search import Neighbours
from envbayes.models.analog.legacy.history import Basis, History
from envbayes.models.analog.legacy.sampler.density import Density
from envbayes.models.analog.legacy.sampler.guide import ScalarPriors
from envbayes.models.analog.legacy.sampler.likelihood_kernels import compute_level
from envbayes.models.analog.legacy.sampler.sweep import MemorySweep


def assign_steps(
    graph: pm.Model, data: AnalogData, prepared: xr.Dataset, neighbours: Neighbours
) -> list[Step]:
    """The steps that update every free variable. Each `method` had the same posterior."""
    density = Density.of(data, prepared, neighbours)
    names = list(data.default_priors)
    priors = ScalarPriors(graph, names, data.grids)
    return [MemorySweep(graph.free_RVs, density, priors, model=graph)]


def draw_starts(
    data: AnalogData, prepared: xr.Dataset, chains: int, rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Starting coefficients (chain, time, component), and plausible values of some scalars."""
    level = compute_level(History.of(data), Basis.of(prepared), 0.7, 0.3).coefficients
    candidates = {name: rng.uniform(0.2, 0.8, 100) for name in ("analog_weight", "persistence")}
    candidates |= {
        "level_decay": rng.uniform(0.5, 0.9, 100),
        "common_variance": rng.lognormal(-2, 0.5, 100),
        "level_shrinkage": rng.lognormal(-1, 0.5, 100),
        "process_variance": rng.lognormal(-2, 0.5, 100),
        "dispersion_linear": rng.lognormal(0, 0.5, 100),
        "dispersion_quadratic": rng.lognormal(-2, 0.5, 100),
        "smoothness": rng.lognormal(0, 0.2, 100),
    }
    return level + rng.normal(0, 0.01, (chains, *level.shape)), candidates
