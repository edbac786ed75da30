"""The model, as a PyMC graph. docs/calibration.md has the same equations."""

from collections.abc import Mapping
from functools import partial

import pymc as pm

from envbayes.inference.core.priors import PriorOrConstant, add_parameter
from envbayes.inference.logp.likelihood import CompiledTerm
from envbayes.models.calibration.likelihood import Readings, evaluate
from envbayes.models.calibration.options import ALPHA, FIELD, GAMMA, RESIDUAL

DIMS: dict[str, tuple[str, ...]] = {
    GAMMA: ("output",),
    ALPHA: ("term",),
    **dict.fromkeys(FIELD, ("field",)),
    **dict.fromkeys(RESIDUAL[:2], ()),
    RESIDUAL[2]: ("type",),
}


def likelihood(readings: Readings, coords: Mapping[str, list[str]]) -> CompiledTerm:
    """The fields are integrated out, which leaves the readings jointly normal."""
    present = [name for name in DIMS if name != GAMMA or coords["output"]]
    return CompiledTerm("readings", partial(evaluate, readings), present)


def build(
    term: CompiledTerm, coords: Mapping[str, list[str]], priors: Mapping[str, PriorOrConstant]
) -> pm.Model:
    with pm.Model(coords=coords, model=None) as model:
        for name in term.inputs:
            add_parameter(name, priors.get(name, 0), dims=DIMS[name])
    term.add_to(model)
    return model
