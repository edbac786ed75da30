"""The model, as a PyMC graph. docs/modes.md has the same equations."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from envbayes.inference.core.priors import PriorOrConstant, add_parameter
from envbayes.inference.logp.likelihood import CompiledTerm
from envbayes.models.modes import kernels
from envbayes.models.modes.options import AR, COEFFICIENTS, MA, SIGMA

DIMS: dict[str, tuple[str, ...]] = {
    COEFFICIENTS: ("mode", "term"),
    AR: ("mode", "ar_lag"),
    MA: ("mode", "ma_lag"),
    SIGMA: ("mode",),
}


def likelihood(series: np.ndarray, design: np.ndarray, order: tuple[int, int]) -> CompiledTerm:
    """Each mode's series is the design times its coefficients, plus its own ARMA process."""
    arrays = {"series": np.array(series, order="C"), "design": np.array(design, order="C")}
    present = [COEFFICIENTS, *[AR] * bool(order[0]), *[MA] * bool(order[1]), SIGMA]
    return CompiledTerm(
        "series", partial(kernels.density, **arrays, p=order[0], q=order[1]), present
    )


def build(
    term: CompiledTerm, coords: Mapping[str, list[Any]], priors: Mapping[str, PriorOrConstant]
) -> pm.Model:
    with pm.Model(coords=coords, model=None) as model:
        for name in term.inputs:
            add_parameter(name, priors[name], dims=DIMS[name])
    term.add_to(model)
    return model
