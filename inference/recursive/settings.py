"""The sampler's settings for a fit in two stages."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field, ValidationInfo

from envbayes.data.settings import Whole
from envbayes.inference.sampling import Sampler


def _beside_the_spec(folder: Path, info: ValidationInfo) -> Path:
    return (info.context or {}).get("folder", Path()) / folder.expanduser()


class TwoStageSampler(Sampler):
    group_draws: Whole = Field(1000, ge=50)
    """Draws stored from each of a group's two first-stage chains."""
    group_tune: Whole = Field(300, ge=50)
    """Warm-up steps of each of those chains."""
    mend: bool = True
    """Refit groups whose stored draws miss the posterior, under a better working prior."""
    store: Annotated[Path, AfterValidator(_beside_the_spec)] | None = Field(
        None, examples=["finished-groups"]
    )
    """A folder that keeps finished groups for later runs. The command line uses DIR/store."""


STAGE_TWO = {"draws": 2000, "tune": 500}  # its draws are cheap
