"""A whole array as one draw of a distribution, as a marginal likelihood or a process is."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable


def joint_distribution(
    name: str | None,
    title: str,
    params: Sequence[TensorLike],
    shape: tuple[int, ...],
    logp: Callable[..., TensorVariable],
    random: Callable[..., np.ndarray],
    **keywords: Any,
) -> TensorVariable:
    """Make a multivariate variable from its density and its random draws.

    Parameters
    ----------
    name
        Its name in the model in context. With None, it belongs to no model.
    title
        The distribution's name, as `pymc.model_to_graphviz` shows it.
    params
        Its parameters, each of any shape.
    shape
        That of one draw.
    logp
        ``logp(value, *params)`` gives the log density of one draw as a graph. A `LogpOp` puts a
        compiled one there.
    random
        ``random(*params, rng)`` gives one draw, from arrays.
    **keywords
        What any PyMC distribution takes, such as `observed` and `dims`.

    Returns
    -------
    TensorVariable

    Examples
    --------
    >>> def logp(value, sd):
    ...     return pm.logp(pm.Normal.dist(0, sd), pt.diff(pt.concatenate([[0], value]))).sum()
    >>> def random(sd, rng):
    ...     return rng.normal(0, sd, 3).cumsum()
    >>> with pm.Model():
    ...     sd = pm.HalfNormal("sd")
    ...     joint_distribution("y", "Walk", [sd], (3,), logp, random, observed=[0.3, 1.2, 0.9])
    """
    tensors = [pt.as_tensor(param).astype("float64") for param in params]
    ndims = [tensor.ndim for tensor in tensors]
    cores = [
        f"({','.join(f'p{number}_{axis}' for axis in range(ndim))})"
        for number, ndim in enumerate(ndims)
    ]
    value_core = f"({','.join(f'v{axis}' for axis in range(len(shape)))})"

    def batched_logp(value: TensorVariable, *params: TensorVariable) -> TensorVariable:
        if [value.ndim, *(param.ndim for param in params)] == [len(shape), *ndims]:
            return logp(value, *params)
        return pt.vectorize(logp, f"{','.join([value_core, *cores])}->()")(value, *params)

    constructor = pm.CustomDist.dist if name is None else partial(pm.CustomDist, name)
    return constructor(
        *tensors,
        logp=batched_logp,
        random=partial(_draws, random, ndims, shape),
        signature=f"{','.join(cores)}->({','.join(map(str, shape))})",
        class_name=title,
        **{"support_point": _zeros} | keywords,
    )


def _draws(
    random: Callable[..., np.ndarray],
    ndims: Sequence[int],
    shape: tuple[int, ...],
    *params: np.ndarray,
    rng: np.random.Generator,
    size: Sequence[int] | None = None,
) -> np.ndarray:
    """A draw for each element of the parameters' leading dims."""
    arrays = [np.asarray(param, float) for param in params]
    splits = [array.ndim - ndim for array, ndim in zip(arrays, ndims, strict=True)]
    batches = [array.shape[:split] for array, split in zip(arrays, splits, strict=True)]
    batch = np.broadcast_shapes(*batches) if size is None else tuple(size)
    arrays = [
        np.broadcast_to(array, (*batch, *array.shape[split:]))
        for array, split in zip(arrays, splits, strict=True)
    ]
    draws = np.empty((*batch, *shape))
    for index in np.ndindex(batch):
        draws[index] = random(*(np.array(array[index]) for array in arrays), rng)
    return draws


def _zeros(variable: TensorVariable, *_: TensorVariable) -> TensorVariable:
    return pt.zeros_like(variable)
