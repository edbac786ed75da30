"""The settings of a run: its seed, its length, and where its jobs go."""

import re
import secrets
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from envbayes.data.core.errors import InputError
from envbayes.data.core.limits import check_size
from envbayes.data.core.settings import Integer, Settings, beside_the_spec

MAX_STEPS, BYTES_A_STEP = 10_000_000, 2000  # over all chains, with their statistics
MAX_VALUES, FEWER = 1_000_000_000, "Lower `draws`, `tune` or `chains`."


def _check_executor(value: Any) -> Any:
    named = isinstance(value, str) and re.fullmatch(r"local|(tcp|tls)://[^/\s]+:\d+/?", value)
    if not (named or hasattr(value, "get_executor")):
        raise ValueError(
            f'is {value!r}. Give "local", a Dask scheduler\'s address, as in "tcp://host:8786", '
            "or a Dask client."
        )
    return value


class Sampler(Settings):
    """How to run a fit: its seed, the number and length of its chains, and where its jobs go."""

    seed: Integer | None = Field(None, ge=0, examples=[1])
    """Makes the run repeatable. By default one is drawn, and saved with the fit."""
    draws: Integer = Field(1000, ge=10, examples=[1000])
    """Draws kept from each chain. By default, the chains go on until they converge."""
    max_draws: Integer | None = Field(None, ge=10, examples=[4000])
    """The length up to which chains go on. With `draws` alone, they do not."""
    tune: Integer = Field(1000, ge=0, examples=[1000])
    """Warm-up steps of each chain. By default, as many as the model's method needs."""
    chains: Integer = Field(4, ge=1, le=1000)
    """Independent chains."""
    target_accept: float | None = Field(None, gt=0, lt=1, examples=[0.95])
    """NUTS's acceptance rate. A higher one takes smaller steps. By default, the model's own."""
    cores: Integer | None = Field(None, ge=1, examples=[2])
    """Chains or jobs run at once; by default, all that the machine can. No draw depends on it."""
    executor: Annotated[Any, AfterValidator(_check_executor)] = "local"
    """Where chains and other jobs run: "local", or a Dask scheduler, as in "tcp://host:8786"."""
    store: Annotated[Path, AfterValidator(beside_the_spec)] | None = Field(
        None, examples=["finished"]
    )
    """A folder for finished groups, folds and refits. The command line uses DIR/store."""

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        steps = self.chains * (self.draws + self.tune)
        check_size("{} steps", steps, MAX_STEPS, BYTES_A_STEP, FEWER)
        return self

    def check_room(self, n_values: int) -> None:
        """Refuse draws of so many values each, if there would be too many to hold."""
        what = f"sampler: {self.chains * self.draws:,} draws, with {{}} values in all,"
        check_size(what, self.chains * self.draws * n_values, MAX_VALUES, 24, FEWER)

    def of_set_length(self) -> Self:
        """These settings, for a method whose chains cannot go on. It refuses `max_draws`."""
        if self.max_draws:
            raise InputError("sampler.max_draws: this `method` has a set length. Remove it.")
        return self

    def seeded(self, default: int | None = None) -> Self:
        """These settings with a seed: the user's, or else `default`, or else a random one."""
        seed = next(seed for seed in (self.seed, default, secrets.randbits(32)) if seed is not None)
        return self.model_copy(update={"seed": seed})

    def arguments(self) -> dict[str, Any]:
        """The keys that were set, as `fit` takes them."""
        return {key: value for key, value in self if key in self.model_fields_set}


ALONE = {"cores": 1, "executor": "local", "store": None}  # for a fit that is itself a job
ONE_CORE = Sampler.model_validate({"cores": 1})
