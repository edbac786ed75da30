"""The model, as a PyMC graph. docs/calibration.md has the same equations."""

from collections.abc import Mapping
from functools import partial

import pymc as pm

from envbayes.inference.core.priors import PriorOrConstant, add_parameter
from envbayes.inference.logp.likelihood import CompiledLikelihood
from envbayes.models.calibration.graph.likelihood import Readings, logp_and_grad, simulate
from envbayes.models.calibration.options import ALPHA, FIELD, GAMMA, RESIDUAL

DIMS: dict[str, tuple[str, ...]] = {
    GAMMA: ("output",),
    ALPHA: ("term",),
    **dict.fromkeys(FIELD, ("field",)),
    **dict.fromkeys(RESIDUAL[:2], ()),
    RESIDUAL[2]: ("type",),
}


def likelihood(readings: Readings, coords: Mapping[str, list[str]]) -> CompiledLikelihood:
    """The fields are integrated out, which leaves the readings jointly normal."""
    present = [name for name in DIMS if name != GAMMA or coords["output"]]
    return CompiledLikelihood(
        "value",
        present,
        observed=readings.y[readings.seen],
        logp_and_grad=partial(logp_and_grad, readings),
        random=partial(simulate, readings),
    )


def build(
    likelihood: CompiledLikelihood,
    coords: Mapping[str, list[str]],
    priors: Mapping[str, PriorOrConstant],
) -> pm.Model:
    """The priors, and the observed readings, by time and then by site."""
    with pm.Model(coords=coords, model=None) as model:
        model.add_coord("reading", range(len(likelihood.observed)))
        for name in likelihood.inputs:
            add_parameter(name, priors.get(name, 0), dims=DIMS[name])
        likelihood.observe(dims=("reading",))
    return model
