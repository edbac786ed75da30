"""The sampler's settings for a fit in two stages, and the keywords that give them."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any, Protocol

from pydantic import Field

from envbayes.data.core import aliases
from envbayes.data.core.errors import InputError
from envbayes.data.core.settings import Integer
from envbayes.inference.mcmc.settings import Sampler

STAGE_TWO = {"draws": 2000, "tune": 500}  # its draws are cheap


class DaskClient(Protocol):
    """What is needed of a `distributed.Client`, which is an optional dependency."""

    def get_executor(self) -> Executor:
        """An executor that runs jobs on the client's cluster."""


class TwoStageSampler(Sampler):
    """A sampler's settings, with those of stage 1. `draws`, `tune` and `chains` are stage 2's."""

    group_draws: Integer = Field(1000, ge=50)
    """Draws stored from each of a group's two first-stage chains."""
    group_tune: Integer = Field(300, ge=50)
    """Warm-up steps of each of those chains."""
    refit: bool = True
    """Refit groups whose stored draws miss the posterior, under a better working prior."""


def passed_keywords(owner: str, others: Mapping[str, object], **listed: object) -> dict[str, Any]:
    """The keywords that a caller passed, under their current names.

    Parameters
    ----------
    owner
        The settings class or method that takes them, as `aliases.KEYS` names it.
    others
        Keywords that the signature does not list: released names, and unknown ones.
    **listed
        Those that it lists. None means that the caller left one out.

    Returns
    -------
    dict
        Only what was passed, so that a sampler's `model_fields_set` stays true.

    Raises
    ------
    InputError
        If a keyword is passed under both of its names.
    """
    passed = {key: value for key, value in listed.items() if value is not None}
    try:
        return aliases.current_keys(owner, passed | dict(others))
    except ValueError as error:
        raise InputError(str(error)) from None
