"""Finds the arguments that a caller passed, and sorts those of a model's constructor by kind."""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

from envbayes.data.core import aliases
from envbayes.data.core.errors import InputError
from envbayes.data.core.settings import Settings
from envbayes.data.core.sources import Sources


class Unchanged:
    """The default of a setting that stays as it was, where None would reset it."""

    def __repr__(self) -> str:
        return "UNCHANGED"


UNCHANGED = Unchanged()


class Arguments(NamedTuple):
    """A constructor's arguments by kind, under their current names, and not yet validated."""

    inputs: dict[str, Any]
    columns: dict[str, Any]
    options: dict[str, Any]
    priors: Mapping[str, Any] | None


def passed_arguments(
    function: Callable[..., Any], variables: Mapping[str, Any], skip: Collection[str] = ()
) -> dict[str, Any]:
    """The arguments of a call that are not at their defaults, with those of any `**` among them.

    Parameters
    ----------
    function
        The function that was called.
    variables
        Its ``locals()``.
    skip
        Arguments to leave out, besides `self`.

    Returns
    -------
    dict
        The arguments by name.
    """
    passed: dict[str, Any] = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind == parameter.VAR_KEYWORD:
            passed |= variables[name]
        elif name not in ("self", *skip) and variables[name] is not parameter.default:
            passed[name] = variables[name]
    return passed


def current_names(keywords: Mapping[str, Any], *owners: type[Settings] | str) -> dict[str, Any]:
    """Translate released keys and choices.

    Parameters
    ----------
    keywords
        Arguments by their released or current names.
    *owners
        What takes them: settings classes, or the name of a method in `aliases.KEYS`.

    Returns
    -------
    dict
        The arguments by their current names.

    Raises
    ------
    InputError
        If one is passed under both of its names.
    """
    try:
        for owner in owners:
            if isinstance(owner, str):
                keywords = aliases.current_keys(owner, keywords)
            else:
                keywords = owner.current_keys(keywords)
    except ValueError as error:
        raise InputError(str(error)) from None
    return dict(keywords)


def sort_arguments(
    keywords: Mapping[str, Any],
    sources_class: type[Sources],
    column_classes: Sequence[type[Settings]],
) -> Arguments:
    """Sort a constructor's arguments by kind.

    Parameters
    ----------
    keywords
        The arguments, by their current names.
    sources_class
        It names the data arguments. One that was not passed is None.
    column_classes
        Their fields name the column roles.

    Returns
    -------
    Arguments
        Whatever is not known counts as an option, so that the options' check refuses it.
    """
    roles = {key for kind in column_classes for key in (*kind.model_fields, *kind.fields_by_key())}
    if clash := sorted(roles.intersection(sources_class.argument_names())):
        raise TypeError(
            f"`{clash[0]}` is both a data argument and a column role. Rename one, or override "
            f"{sources_class.__name__}.argument_names."
        )
    options = dict(keywords)
    priors = options.pop("priors", None)
    inputs = {name: options.pop(name, None) for name in sources_class.argument_names()}
    columns = {key: options.pop(key) for key in list(options) if key in roles}
    return Arguments(inputs, columns, options, priors)
