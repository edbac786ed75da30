"""The memory variant's step method, and where its chains start."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm

from envbayes.inference.steps import Step
from envbayes.models.analog.data.panel import Panel
from envbayes.models.analog.sampler.density import ContinuousPriors, Density
from envbayes.models.analog.sampler.metropolis import MemoryMetropolis
from envbayes.models.analog.sampler.states import States
from envbayes.models.analog.sampler.sweep import MemorySweep

N_PLAUSIBLE = 100


def assign_steps(
    graph: pm.Model,
    density: Density,
    names: Sequence[str],
    grids: Mapping[str, np.ndarray],
    method: str,
) -> list[Step]:
    """The step that updates the graph, whose parameters have these `names`."""
    priors = ContinuousPriors(graph, names, list(grids))
    integers = [graph[name] for name in grids if graph[name] in graph.free_RVs]
    variables = [*priors.variables, *integers, graph["coefficients"]]
    kind = MemoryMetropolis if method == "metropolis" else MemorySweep
    return [kind(variables, States(density, priors), grids, model=graph)]


def draw_starts(
    panel: Panel, chains: int, rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Starting coefficients (chain, time, component), and plausible values of some parameters."""
    typical = panel.counts[panel.observations].mean()
    medians = {
        "common_variance": 0.1,
        "process_variance": 0.1,
        "level_shrinkage": 0.1,
        "dispersion_linear": np.sqrt(typical),
        "dispersion_quadratic": 0.1,
    }
    shares = "analog_weight", "persistence", "momentum", "site_gain", "site_persistence"
    plausible = {name: rng.uniform(0.1, 0.6, N_PLAUSIBLE) for name in shares}
    plausible |= {name: rng.lognormal(np.log(x), 0.5, N_PLAUSIBLE) for name, x in medians.items()}
    plausible["level_decay"] = rng.uniform(0.5, 0.9, N_PLAUSIBLE) ** panel.period_years
    return np.zeros((chains, len(panel.counts), len(panel.patterns))), plausible
