"""The model, as a PyMC graph. docs/calibration.md has the same equations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from envbayes.inference.priors import PriorOrConstant, add_parameter
from envbayes.models.calibration.likelihood import Readings, evaluate
from envbayes.models.calibration.options import ALPHA, FIELD, GAMMA, RESIDUAL

LIKELIHOOD = "readings"
DIMS: dict[str, tuple[str, ...]] = {
    GAMMA: ("output",),
    ALPHA: ("term",),
    **dict.fromkeys(FIELD, ("field",)),
    **dict.fromkeys(RESIDUAL[:2], ()),
    RESIDUAL[2]: ("type",),
}


def build(
    readings: Readings, coords: Mapping[str, list[str]], priors: Mapping[str, PriorOrConstant]
) -> pm.Model:
    """The fields are integrated out, which leaves the readings jointly normal."""
    with pm.Model(coords=coords, model=None) as model:
        present = [name for name in DIMS if name != GAMMA or coords["output"]]
        values = [add_parameter(name, priors.get(name, 0), dims=DIMS[name]) for name in present]
        given = pt.concatenate([one.ravel() for one in values])
        pm.Potential(LIKELIHOOD, MarginalLikelihood(readings)(given)[0])
    return model


class MarginalLikelihood(Op):
    """Gives the log-likelihood and its gradient."""

    def __init__(self, readings: Readings) -> None:
        self.readings = readings

    def make_node(self, given: Any) -> Apply:
        return Apply(self, [pt.as_tensor(given)], [pt.dscalar(), pt.dvector()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        for output, value in zip(outputs, evaluate(self.readings, inputs[0]), strict=True):
            output[0] = np.asarray(value)

    def pullback(self, inputs: Any, outputs: Any, weights: Any) -> list[Any]:
        return [weights[0] * outputs[1]]


class Direct:
    """A `SmoothShortcut` that calls the likelihood without PyTensor in between."""

    size = 0

    def __init__(self, readings: Readings, model: pm.Model) -> None:
        self.readings, self.replaces = readings, [LIKELIHOOD]
        self.inputs = [name for name in DIMS if name in model.named_vars]

    def __call__(self, own: np.ndarray, given: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, gradient = evaluate(self.readings, given)
        return value, np.empty(0), gradient

    def variables(self, own: np.ndarray, given: np.ndarray) -> Mapping[str, np.ndarray]:
        return {}
