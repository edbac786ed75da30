"""The sampler's settings for a fit in two stages."""

from pydantic import Field

from envbayes.data.core.settings import Integer
from envbayes.inference.mcmc.settings import Sampler

STAGE_TWO = {"draws": 2000, "tune": 500}  # its draws are cheap


class TwoStageSampler(Sampler):
    """A sampler's settings, with those of stage 1. `draws`, `tune` and `chains` are stage 2's."""

    group_draws: Integer = Field(1000, ge=50)
    """Draws stored from each of a group's two first-stage chains."""
    group_tune: Integer = Field(300, ge=50)
    """Warm-up steps of each of those chains."""
    refit: bool = True
    """Refit groups whose stored draws miss the posterior, under a better working prior."""
