"""nutpie on many models that differ only in their data, compiled once."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.variable import TensorVariable

from envbayes.data.core.errors import InputError
from envbayes.inference.core.evaluation import INTERPRETED
from envbayes.inference.core.graphs import (
    compile_once,
    graph_signature,
    labelled,
    starting_point,
    unflatten,
    varies_by_observation,
)
from envbayes.inference.jobs.executor import GRAPH_LOCK
from envbayes.inference.mcmc.nuts import run_nutpie

MAX_DROP = 1000  # of the log density, from the initial point to a chain's start


class Nuts:
    """NUTS for one model. Models that differ only in their `pm.Data` share the compiled code.

    Parameters
    ----------
    model
        A model with only continuous free variables.
    extra
        An expression in its variables, added to its log density.
    keep
        Deterministics to keep even if they have a value for each observation.
    """

    def __init__(
        self, model: pm.Model, extra: TensorVariable | float = 0.0, keep: Sequence[str] = ()
    ) -> None:
        if model.discrete_value_vars:
            raise InputError(
                f"'{model.discrete_value_vars[0].name}' is discrete, so NUTS cannot draw it. Sum "
                "it out, or draw from the model yourself and start from those draws."
            )
        self.model = model
        with GRAPH_LOCK:
            self.kept = model.free_RVs + [
                deterministic
                for deterministic in model.deterministics
                if deterministic.name in keep or not varies_by_observation(deterministic, model)
            ]
            extra, *outputs = model.replace_rvs_by_values([pt.as_tensor(extra), *self.kept])
            outputs = [model.logp() + extra, *outputs]
            signature, self.start = (
                graph_signature([*outputs, *model.value_vars]),
                starting_point(model),
            )
            self.template = compile_once(
                (signature.structure, *(value.shape for value in self.start.values())),
                lambda: _Template(outputs, model.value_vars, signature.data, self.start),
            )
            self.data = signature.values()

    def sample(
        self, seed: int, start: Mapping[str, Any] | None = None, **settings: Any
    ) -> tuple[xr.Dataset, np.ndarray]:
        """Run chains in turn, within the calling job.

        Parameters
        ----------
        seed
            Seeds the chains and their initial points.
        start
            Initial values on the natural scale. By default, the model's own with jitter.
        **settings
            nutpie's `chains`, `draws`, `tune` and `target_accept`.

        Returns
        -------
        posterior : xarray.Dataset
            The free variables and the kept deterministics.
        diverging : numpy.ndarray
            (chains, draws): whether each transition diverged.
        """
        with GRAPH_LOCK:
            compiled = self.template.with_data(self.data)
            points = [self._flat(starting_point(self.model, start))] if start else []
            points = points or self._jittered(2 * settings["chains"], np.random.default_rng(seed))
        # nutpie's own starting values would come from the data that it was compiled with.
        compiled = dataclasses.replace(
            compiled, initial_point_func=lambda number: points[number % len(points)]
        )
        trace = run_nutpie(compiled, seed=seed, adaptation="low_rank", **settings)
        diverging = trace["sample_stats"]["diverging"].to_numpy()
        posterior = trace["posterior"]
        draws = {kept.name: posterior[f"out{n}"].to_numpy() for n, kept in enumerate(self.kept)}
        return labelled(self.model, draws), diverging

    def _flat(self, point: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.concatenate([point[value.name].ravel() for value in self.model.value_vars])

    def _jittered(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Starts about the initial point, drawn in where a steep density would strand a chain."""
        centre, scale = self._flat(self.start), 1.0
        points: list[np.ndarray] = []
        with np.errstate(all="ignore"):
            floor = np.nan_to_num(self.template.logp(centre), nan=-np.inf) - MAX_DROP
            while len(points) < count and scale > 1e-12:
                point = centre + scale * rng.uniform(-1, 1, len(centre))
                if floor < self.template.logp(point) < np.inf:
                    points.append(point)
                else:
                    scale /= 2
        if not points:
            raise InputError(
                "the log density is not finite at or near the initial values. Look for missing or "
                "impossible values in the data."
            )
        return points


class _Template:
    """A compiled log density and outputs, with slots for the data."""

    def __init__(
        self, outputs: list[Any], values: list[Any], data: list[Any], start: Mapping[str, Any]
    ) -> None:
        # What depends on the data alone, such as a count's factorial, is worked out once a group.
        slots = [shared.type() for shared in data]
        outputs = graph_replace(outputs, dict(zip(data, slots, strict=True)), strict=False)
        derived = slots + _of_data_alone(outputs, values)
        self.derive = pm.compile(slots, derived, mode=INTERPRETED)
        # nutpie takes a second to compile each shared variable, so one holds all the data.
        self.packed = pytensor.shared(self._pack([shared.get_value() for shared in data]), "packed")
        with pm.Model(model=None) as flat:
            vector = pm.Flat("vector", shape=sum(value.size for value in start.values()))
            pieces = [*unflatten(vector, values, start), *_unpack(self.packed, derived)]
            swaps = dict(zip([*values, *derived], pieces, strict=True))
            logp, *kept = graph_replace(outputs, swaps, strict=False)
            pm.Potential("density", logp)
            for number, output in enumerate(kept):
                pm.Deterministic(f"out{number}", output)
            stable = rewrite_graph(flat.logp(), include=("canonicalize", "stabilize"), clone=True)
            self.logp = pm.compile(flat.value_vars, stable, mode="FAST_COMPILE")
            self.compiled = nutpie.compile_pymc_model(flat)

    def with_data(self, data: Sequence[np.ndarray]) -> Any:
        """The compiled model, with these arrays in its slots."""
        packed = self._pack(data)
        self.packed.set_value(packed)
        used = self.compiled.shared_var_keys
        return self.compiled.with_data(packed=packed) if used else self.compiled

    def _pack(self, data: Sequence[np.ndarray]) -> np.ndarray:
        """Each array's start, end and shape, and then all their values."""
        with np.errstate(all="ignore"):
            arrays = self.derive(*data)
        ends = np.cumsum(
            [sum(2 + array.ndim for array in arrays), *(array.size for array in arrays)]
        )
        header = [[ends[n], ends[n + 1], *array.shape] for n, array in enumerate(arrays)]
        return np.concatenate([[], *header, *map(np.ravel, arrays)], dtype=float)


def _unpack(packed: Any, likes: Sequence[Any]) -> list[Any]:
    pieces, at = [], 0
    for like in likes:
        first, last, *shape = (packed[at + n].astype("int64") for n in range(2 + like.ndim))
        piece = packed[first:last] if like.ndim else packed[first]
        piece = piece.reshape(shape) if like.ndim > 1 else piece
        pieces.append(like.type.filter_variable(piece.astype(like.dtype)))
        at += 2 + like.ndim
    return pieces


def _of_data_alone(outputs: Sequence[Any], values: Sequence[Any]) -> list[Any]:
    """The arrays that are computed from data, and used in a term with a parameter."""
    moving = set(values)
    found: dict[Any, None] = {}  # in a fixed order, unlike a set
    for node in toposort(outputs):
        if not moving.isdisjoint(node.inputs):
            moving.update(node.outputs)
            found |= {variable: None for variable in node.inputs if variable not in moving}
    return [
        variable
        for variable in found
        if variable.owner
        and isinstance(variable.owner.op, Elemwise)
        and not all(variable.type.broadcastable)
        and any(not (root.owner or isinstance(root, Constant)) for root in ancestors([variable]))
    ]
