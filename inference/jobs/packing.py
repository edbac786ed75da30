"""Pickles a job for another process, with all that its PyMC graphs need there."""

import io
from collections.abc import Callable
from typing import Any

import cloudpickle
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import _change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _icdf, _logcdf, _logprob

from envbayes.data.core.errors import InputError

# PyMC keeps a distribution's methods in these registries, and not on its class.
DISPATCHERS: tuple[Any, ...] = (
    _logprob,
    _logcdf,
    _icdf,
    _support_point,
    _change_dist_size,
    _default_transform,
)

type Methods = dict[int, Callable[..., object]]  # by position in DISPATCHERS


def pack(job: object) -> bytes:
    """Pickle a job, even one whose functions or distributions were written in a notebook."""
    stream = io.BytesIO()
    try:
        _Pickler(stream).dump(job)
    except Exception as error:
        raise InputError(
            f"a job cannot be sent to another process ({error}). Keep open files and connections "
            "out of its function and data, or run it locally with `cores=1`."
        ) from None
    return stream.getvalue()


class _Pickler(cloudpickle.Pickler):
    """Sends the methods of a distribution whose class travels by value, as a `CustomDist`'s does.

    Without them, it would have no density in a process that was not forked from this one.
    """

    def reducer_override(self, value: object) -> Any:
        reduced = super().reducer_override(value)
        if reduced is NotImplemented or not isinstance(value, type):
            return reduced
        methods = {
            position: dispatcher.registry[value]
            for position, dispatcher in enumerate(DISPATCHERS)
            if value in dispatcher.registry
        }
        if not methods:
            return reduced
        create, arguments, state, _, _, set_state = reduced
        return create, arguments, (set_state, state, methods), None, None, _restore_class


def _restore_class(cls: type, saved: tuple[Callable[..., object], object, Methods]) -> None:
    set_state, state, methods = saved
    set_state(cls, state)
    for position, method in methods.items():
        DISPATCHERS[position].register(cls, method)
