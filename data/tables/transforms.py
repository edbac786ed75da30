"""Transforms of a measured response, and their inverses."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import xarray as xr

from envbayes.data.core.errors import InputError

type Transform = Literal["none", "sqrt", "log", "log1p"]

FORWARD: dict[str, Callable[[Any], Any]] = {
    "none": np.positive,
    "sqrt": np.sqrt,
    "log": np.log,
    "log1p": np.log1p,
}
BACK: dict[str, Callable[[Any], Any]] = {
    "none": np.positive,
    "sqrt": lambda root: np.maximum(root, 0) ** 2,
    "log": np.exp,
    "log1p": np.expm1,
}
# The log of each transform's derivative, from the transformed value.
LOG_SLOPE: dict[str, Callable[[Any], Any]] = {
    "none": np.zeros_like,
    "sqrt": lambda root: -np.log(2 * root),
    "log": np.negative,
    "log1p": np.negative,
}
# The values outside each transform's domain, and the transform to suggest for them.
REFUSED = {
    "sqrt": ("negative", '"none"'),
    "log": ("zero or negative", '"log1p", which allows zeros,'),
    "log1p": ("-1 or less", '"none"'),
}


def transformed(values: xr.DataArray, transform: Transform, what: str = "values") -> xr.DataArray:
    """Apply a transform to a response.

    Parameters
    ----------
    values
        The response, with NaN where it is missing.
    transform
        A key of `FORWARD`.
    what
        What to call the values in messages.

    Returns
    -------
    xarray.DataArray
        The transformed values.

    Raises
    ------
    InputError
        If a value is outside the transform's domain. The message says where the first is.
    """
    with np.errstate(all="ignore"):
        result = FORWARD[transform](values)
    bad = values.notnull() & ~np.isfinite(result)
    if count := int(bad.sum()):
        first = values[np.unravel_index(bad.to_numpy().argmax(), bad.shape)]
        labels = (str(first[dim].values).removesuffix("T00:00:00") for dim in values.dims)
        kind, alternative = REFUSED[transform]
        raise InputError(
            f"options.transform: {count:,} of the {what} {'is' if count == 1 else 'are'} {kind}, "
            f"which has no {transform} (the first at {', '.join(labels)}). Use {alternative} or "
            "list any code for a missing value under `missing`."
        )
    return result
