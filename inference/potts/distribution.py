"""The Potts field as a PyMC distribution."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.op import RandomVariable

from envbayes.data.core.errors import InputError
from envbayes.data.space.neighbours import Neighbours
from envbayes.inference.potts import kernels
from envbayes.inference.potts.constant import integrate_path, sample_path

BURN_IN = 200  # Swendsen-Wang sweeps behind each random field


def random_field(
    pairs: np.ndarray, n_sites: int, n_classes: int, spatial: float, rng: np.random.Generator
) -> np.ndarray:
    """Draw (n_sites,) labels from 0, as the last of BURN_IN sweeps from a uniform start."""
    labels, seed = rng.integers(n_classes, size=n_sites), kernels.seed_from(rng)
    kernels.prior_sweeps(pairs.astype(np.uint32), labels, n_classes, float(spatial), BURN_IN, seed)
    return labels


class PottsRV(RandomVariable):
    """The random variable behind `Potts`.

    Its parameters are the dependence, the number of classes, the pairs of neighbours, the table of
    log Z, and an array whose length is the number of sites.
    """

    name = "potts"
    signature = "(),(),(p,e),(r,c),(n)->(n)"
    dtype = "int64"
    _print_name = ("Potts", r"\operatorname{Potts}")

    @classmethod
    def rng_fn(
        cls,
        rng: np.random.Generator,
        spatial: np.ndarray,
        n_classes: np.ndarray,
        pairs: np.ndarray,
        table: np.ndarray,
        sites: np.ndarray,
        size: tuple[int, ...] | None,
    ) -> np.ndarray:
        """Draw a field for each value of the dependence, with the sites on the last axis."""
        values = np.broadcast_to(spatial, np.shape(spatial) if size is None else size)
        graph = pairs.reshape(pairs.shape[-2:]), sites.shape[-1], int(np.max(n_classes))
        fields = [random_field(*graph, value, rng) for value in values.ravel()]
        return np.reshape(fields, (*values.shape, -1))


class Potts(pm.Discrete):
    """A Potts field: a class from 0 to `n_classes` - 1 for each site of a graph.

    p(labels) = exp(spatial * the number of pairs of neighbours that agree) / Z(spatial)

    Sample it with `SwendsenWang`, or estimate it with `MeanFieldEM`.

    Parameters
    ----------
    name : str
        The variable's name.
    spatial : tensor_like of float
        The dependence, 0 or more. It may be a variable, as the log density is normalised.
    n_classes : int
        The number of classes.
    neighbours : Neighbours
        The graph.
    path : xarray.DataArray, optional
        What `sample_path` gave for this graph and number of classes. By default it is run here,
        which takes seconds.
    **kwargs
        What any PyMC distribution takes, such as `dims` and `observed`.

    Examples
    --------
    >>> with pm.Model():
    ...     spatial = pm.HalfNormal("spatial", 1)
    ...     labels = eb.Potts("labels", spatial, 2, eb.Neighbours.lattice(20, 20))
    """

    rv_op = PottsRV()

    @classmethod
    def dist(
        cls,
        spatial: TensorLike,
        n_classes: int,
        neighbours: Neighbours,
        path: xr.DataArray | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Make a Potts variable that belongs to no model.

        Parameters
        ----------
        spatial
            The dependence, 0 or more.
        n_classes
            The number of classes.
        neighbours
            The graph.
        path
            What `sample_path` gave for this graph and number of classes. By default it is run here.
        **kwargs
            What any PyMC distribution's `dist` takes, such as `size`.

        Returns
        -------
        TensorVariable
            The labels, with the sites on the last axis.

        Raises
        ------
        InputError
            If `neighbours` is not a `Neighbours`, or `n_classes` is not a positive integer.
        """
        if not isinstance(neighbours, Neighbours):
            raise InputError("Potts: give `neighbours` as an envbayes.Neighbours.")
        if not isinstance(n_classes, int | np.integer) or n_classes < 1:
            raise InputError("Potts: give `n_classes` as a whole number, 1 or more.")
        path = sample_path(neighbours, n_classes) if path is None else path
        table = integrate_path(path, neighbours.n_sites, n_classes)
        sites = np.zeros(neighbours.n_sites, np.int8)  # only its length is used
        spatial = pt.as_tensor(spatial).astype("float64")
        return super().dist([spatial, n_classes, neighbours.pairs, table, sites], **kwargs)

    def support_point(
        rv: TensorVariable,
        size: TensorVariable,
        spatial: TensorVariable,
        n_classes: TensorVariable,
        pairs: TensorVariable,
        table: TensorVariable,
        sites: TensorVariable,
    ) -> TensorVariable:
        """The starting value. PyMC calls it.

        Parameters
        ----------
        rv, size
            The variable, and its batch shape.
        spatial, n_classes, pairs, table, sites
            The parameters of `PottsRV`.

        Returns
        -------
        TensorVariable
            Labels with every site in class 0.
        """
        return pt.zeros_like(sites) if rv_size_is_none(size) else pt.zeros((*size, sites.shape[-1]))

    def logp(
        value: TensorVariable,
        spatial: TensorVariable,
        n_classes: TensorVariable,
        pairs: TensorVariable,
        table: TensorVariable,
        sites: TensorVariable,
    ) -> TensorVariable:
        """The log density, which `pm.logp` calls.

        Parameters
        ----------
        value
            The labels, with the sites on the last axis.
        spatial, n_classes, pairs, table, sites
            The parameters of `PottsRV`.

        Returns
        -------
        TensorVariable
            spatial * agreement - log Z, or minus infinity if a label is not a class.
        """
        # PyTensor pads these two constants with batch dimensions of length one.
        pairs, table = (array[(0,) * (array.ndim - 2)] for array in (pairs, table))
        agreement = pt.eq(value[..., pairs[:, 0]], value[..., pairs[:, 1]]).sum(axis=-1)
        piece = table[pt.maximum((table[:, 0] <= spatial[..., None]).sum(axis=-1) - 1, 0)]
        log_constant = piece[..., 1]
        for column in range(2, 6):
            log_constant = log_constant * (spatial - piece[..., 0]) + piece[..., column]
        valid = ((value >= 0) & (value < n_classes[..., None])).all(axis=-1)
        logp = pt.switch(valid, spatial * agreement - log_constant, -np.inf)
        return check_parameters(logp, spatial >= 0, msg="spatial >= 0")


class PottsParts(NamedTuple):
    """The arguments that a Potts variable was made with."""

    spatial: TensorVariable
    n_classes: int
    neighbours: Neighbours


def log_constant_table(labels: TensorVariable) -> np.ndarray:
    """A Potts variable's normalising constant, as `log_constant` takes it."""
    _, _, _, table, _ = labels.owner.op.dist_params(labels.owner)
    return table.data


def potts_parts(labels: TensorVariable) -> PottsParts:
    """A Potts variable's dependence, number of classes and graph."""
    if not (labels.owner and isinstance(labels.owner.op, PottsRV) and labels.ndim == 1):
        raise InputError(f"'{labels}' is not one Potts field. Make it with envbayes.Potts.")
    spatial, n_classes, pairs, _, sites = labels.owner.op.dist_params(labels.owner)
    return PottsParts(spatial, int(n_classes.data), Neighbours(len(sites.data), pairs.data))
