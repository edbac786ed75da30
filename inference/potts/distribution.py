"""The Potts field as a PyMC distribution."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.tensor.random.op import RandomVariable

from envbayes.data.core.errors import InputError
from envbayes.data.space.neighbours import Neighbours
from envbayes.inference.potts import kernels
from envbayes.inference.potts.constant import sample_path, table_of

BURN_IN = 200  # Swendsen-Wang sweeps behind each random field


def random_field(
    pairs: np.ndarray, n_sites: int, n_classes: int, spatial: float, rng: np.random.Generator
) -> np.ndarray:
    """Labels from 0, drawn from the field."""
    labels, seed = rng.integers(n_classes, size=n_sites), kernels.seed_from(rng)
    kernels.prior_sweeps(pairs.astype(np.uint32), labels, n_classes, float(spatial), BURN_IN, seed)
    return labels


class PottsRV(RandomVariable):
    name = "potts"
    signature = "(),(),(p,e),(r,c),(n)->(n)"
    dtype = "int64"
    _print_name = ("Potts", r"\operatorname{Potts}")

    @classmethod
    def rng_fn(
        cls, rng: Any, spatial: Any, n_classes: Any, pairs: Any, _: Any, sites: Any, size: Any
    ) -> np.ndarray:
        values = np.broadcast_to(spatial, np.shape(spatial) if size is None else size)
        graph = pairs.reshape(pairs.shape[-2:]), sites.shape[-1], int(np.max(n_classes))
        fields = [random_field(*graph, value, rng) for value in values.ravel()]
        return np.reshape(fields, (*values.shape, -1))


class Potts(pm.Discrete):
    """A class from 0 to `n_classes` - 1 for each site, with probability proportional to
    exp(`spatial` times the number of pairs of neighbours that agree).

    Parameters
    ----------
    spatial
        The dependence, 0 or more. It may be a variable, as the log density is normalised.
    n_classes
        A whole number.
    neighbours
        A `Neighbours` graph.
    path
        What `sample_path` gave for this graph. By default it is run now, which takes seconds.
    """

    rv_op = PottsRV()

    @classmethod
    def dist(
        cls, spatial: Any, n_classes: int, neighbours: Neighbours, path: Any = None, **kwargs: Any
    ) -> Any:
        if not isinstance(neighbours, Neighbours):
            raise InputError("Potts: give `neighbours` as an envbayes.Neighbours.")
        if not isinstance(n_classes, int | np.integer) or n_classes < 1:
            raise InputError("Potts: give `n_classes` as a whole number, 1 or more.")
        path = sample_path(neighbours, n_classes) if path is None else path
        table = table_of(path, neighbours.n_sites, n_classes)
        sites = np.zeros(neighbours.n_sites, np.int8)  # only its length is used
        spatial = pt.as_tensor(spatial).astype("float64")
        return super().dist([spatial, n_classes, neighbours.pairs, table, sites], **kwargs)

    def support_point(
        rv: Any, size: Any, spatial: Any, n_classes: Any, pairs: Any, table: Any, sites: Any
    ) -> Any:
        return pt.zeros_like(sites) if rv_size_is_none(size) else pt.zeros((*size, sites.shape[-1]))

    def logp(value: Any, spatial: Any, n_classes: Any, pairs: Any, table: Any, sites: Any) -> Any:
        pairs, table = (one[(0,) * (one.ndim - 2)] for one in (pairs, table))
        agreement = pt.eq(value[..., pairs[:, 0]], value[..., pairs[:, 1]]).sum(axis=-1)
        piece = table[pt.maximum((table[:, 0] <= spatial[..., None]).sum(axis=-1) - 1, 0)]
        log_constant = piece[..., 1]
        for column in range(2, 6):
            log_constant = log_constant * (spatial - piece[..., 0]) + piece[..., column]
        valid = ((value >= 0) & (value < n_classes[..., None])).all(axis=-1)
        logp = pt.switch(valid, spatial * agreement - log_constant, -np.inf)
        return check_parameters(logp, spatial >= 0, msg="spatial >= 0")


def table_in(labels: Any) -> np.ndarray:
    """A Potts variable's normalising constant, as `log_constant` takes it."""
    return labels.owner.op.dist_params(labels.owner)[3].data


def parts_of(labels: Any) -> tuple[Any, int, Neighbours]:
    """A Potts variable's dependence, number of classes and graph."""
    if not (labels.owner and isinstance(labels.owner.op, PottsRV) and labels.ndim == 1):
        raise InputError(f"'{labels}' is not one Potts field. Make it with envbayes.Potts.")
    spatial, n_classes, pairs, _, sites = labels.owner.op.dist_params(labels.owner)
    return spatial, int(n_classes.data), Neighbours(len(sites.data), pairs.data)
