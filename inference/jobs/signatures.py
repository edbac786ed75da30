"""Lists of a model's kernels with their arguments' types, so that they compile without any data.

Each model's package has a `signatures.json`, which `make signatures` writes. Under "usual" are the
kernels that its demo calls, in order, and under "other" those of its other variants and families.
An entry that is stale or missing costs only time, since Numba compiles whatever a call needs.
"""

import json
from importlib import import_module
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

from numba.core import types
from numba.core.types.containers import BaseNamedTuple, BaseTuple

FILE = "signatures.json"
GENERATOR = "Generator"


class Signature(NamedTuple):
    """A kernel, as "module:name", and its arguments' types as `describe` gives them."""

    kernel: str
    arguments: list[Any]

    def compile(self) -> None:
        """Compile the kernel for these types, or read it from Numba's cache."""
        _named(self.kernel).compile(self.types())

    def types(self) -> tuple[types.Type, ...]:
        """The arguments' Numba types."""
        return tuple(map(_numba_type, self.arguments))

    def is_cached(self) -> bool:
        """Whether some form of the kernel has been compiled since its file last changed."""
        kernel = _named(self.kernel)
        source = Path(kernel.py_func.__code__.co_filename)
        indexes = Path(kernel.stats.cache_path).glob(f"{source.stem}.{kernel.__name__}-*.nbi")
        return any(index.stat().st_mtime >= source.stat().st_mtime for index in indexes)


def read_signatures(model: str, *parts: str) -> list[Signature]:
    """Those of a model of envbayes, by its name, in the `parts` "usual" and "other"."""
    listed = json.loads(files(f"envbayes.models.{model}").joinpath(FILE).read_text("utf-8"))
    return [Signature(*entry) for part in parts for entry in listed[part]]


def describe(kind: types.Type) -> Any:
    """Write a Numba type in JSON's terms.

    Parameters
    ----------
    kind
        That of a kernel's argument.

    Returns
    -------
    str, list or dict
        A scalar's name; an array's as in "float64 2 C", with any "readonly"; a list for a tuple;
        or for a named tuple, that list by its class.
    """
    if isinstance(kind, types.Array):
        text = f"{describe(kind.dtype)} {kind.ndim} {kind.layout}"
        return text if kind.mutable else f"{text} readonly"
    if isinstance(kind, BaseNamedTuple):
        named = kind.instance_class
        return {f"{named.__module__}:{named.__name__}": [*map(describe, kind.types)]}
    if isinstance(kind, BaseTuple):
        return [*map(describe, kind.types)]
    if isinstance(kind, types.NumPyRandomGeneratorType):
        return GENERATOR
    return "boolean" if kind == types.boolean else str(kind)


def _numba_type(description: Any) -> types.Type:
    if isinstance(description, list):
        return BaseTuple.from_types([*map(_numba_type, description)])
    if isinstance(description, dict):
        ((name, fields),) = description.items()
        return BaseTuple.from_types([*map(_numba_type, fields)], _named(name))
    if description == GENERATOR:
        return types.NumPyRandomGeneratorType("NumPyRandomGeneratorType")
    name, *shape = description.split()
    if not shape:
        return getattr(types, name)
    return types.Array(getattr(types, name), int(shape[0]), shape[1], readonly="readonly" in shape)


def _named(path: str) -> Any:
    module, _, name = path.partition(":")
    return getattr(import_module(module), name)
