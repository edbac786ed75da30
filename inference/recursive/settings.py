"""The sampler's settings for a fit in two stages."""

from pydantic import Field

from envbayes.data.core.settings import Whole
from envbayes.inference.mcmc.settings import Sampler


class TwoStageSampler(Sampler):
    group_draws: Whole = Field(1000, ge=50)
    """Draws stored from each of a group's two first-stage chains."""
    group_tune: Whole = Field(300, ge=50)
    """Warm-up steps of each of those chains."""
    mend: bool = True
    """Refit groups whose stored draws miss the posterior, under a better working prior."""


STAGE_TWO = {"draws": 2000, "tune": 500}  # its draws are cheap
