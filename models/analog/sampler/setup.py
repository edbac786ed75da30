"""The memory variant's step method, and where its chains start."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm

from envbayes.inference.steps import Step
from envbayes.models.analog.data.panel import Panel
from envbayes.models.analog.sampler.density import Density
from envbayes.models.analog.sampler.metropolis import MemoryMetropolis
from envbayes.models.analog.sampler.parameters import ContinuousPriors
from envbayes.models.analog.sampler.pilot import Pilot
from envbayes.models.analog.sampler.states import States
from envbayes.models.analog.sampler.sweep import MemorySweep

N_PLAUSIBLE = 100


def make_step(
    graph: pm.Model,
    density: Density,
    names: Sequence[str],
    grids: Mapping[str, np.ndarray],
    method: str,
    pilot: Pilot | None,
) -> Step:
    """The step that updates the graph, whose parameters have these `names`."""
    typical_count = None  # the paper's scheme moves each parameter as it is
    if method == "hmc" and len(density.positive):
        typical_count = float(np.exp(np.log(density.observed[density.positive]).mean()))
    priors = ContinuousPriors(graph, names, list(grids), typical_count)
    integers = [graph[name] for name in grids if graph[name] in graph.free_RVs]
    variables = [*priors.variables, *integers, graph["coefficients"]]
    kind = MemoryMetropolis if method == "metropolis" else MemorySweep
    return kind(variables, States(density, priors), grids, model=graph, pilot=pilot)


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
