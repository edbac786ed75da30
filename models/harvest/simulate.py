"""Simulated hunts, from the stochastic Leslie matrix of Nadeem, Chen and Zhang (2018)."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from envbayes.data.core.errors import InputError
from envbayes.models.harvest.options import RATIO, SHARES
from envbayes.models.harvest.prediction.leslie import HarvestLeslie

# The paper's survivorship curves, as the shapes of a Beta distribution.
SCENARIOS = {"I": (5, 1), "II": (0.5, 0.5), "III": (1, 3)}
MAX_POPULATION = 1e15
EXAMPLE_SPEC = """\
# Simulated jawbones of does and bucks. Copy this file and point it at your own.
model = "harvest"

[data.harvest]
file = "simulated_jawbones.csv"
year = "year"
ages = ["0.5", "1.5", "2.5", "3.5", "4.5", "5.5", "6.5+"]
group = "sex"

[options]
max_age = 10

[sampler]
seed = 1
"""


@dataclass(frozen=True)
class Simulation:
    """A simulated hunt.

    Attributes
    ----------
    harvest
        A long table of the animals aged, as `Harvest` takes it.
    truth
        The population and the kill in each year, the stable age distribution and the harvest ratio.
    leslie
        The mean matrix.
    """

    harvest: pd.DataFrame
    truth: xr.Dataset
    leslie: HarvestLeslie


def simulate(
    leslie: HarvestLeslie | None = None,
    *,
    n_years: int = 5,
    reporting: ArrayLike = 1.0,
    class_size: int = 10_000,
    burn_in: int = 45,
    survival_spread: ArrayLike | None = None,
    fertility_spread: ArrayLike | None = None,
    seed: int | None = None,
) -> Simulation:
    """Project a population and age a random sample of its kill. The defaults are the paper's.

    Parameters
    ----------
    leslie
        The mean matrix. By default, eight classes with Beta(1, 3) survivorship, harvests of 0.05
        and 0.2, and no growth.
    n_years
        The years of harvest that are kept.
    reporting
        The probability that a killed animal is aged: one number, or one for each year.
    class_size, burn_in
        Every class starts at this size, so many years before the first that is kept.
    survival_spread, fertility_spread
        Each year's rates are uniform within this of their means: one number, or one for each rate.
        By default 0.2, narrowed where that would halve a rate or take a survival past 1.
    seed
        Makes it repeatable.

    Returns
    -------
    Simulation
        The aged animals, with the truth.
    """
    leslie = leslie or HarvestLeslie.from_beta(*SCENARIOS["III"], 8, 0.05, 0.2)
    survival, fertility, rng = leslie.survival, leslie.fertility, np.random.default_rng(seed)
    if n_years < 1 or class_size < 1 or burn_in < 0:
        raise InputError("give `n_years` and `class_size` from 1 up, and `burn_in` from 0 up.")
    reported = _within("reporting", reporting, np.ones(n_years))
    limit = np.minimum(survival, 1 - survival)
    if survival_spread is None:
        survival_spread = np.minimum(survival / 2, limit).clip(max=0.2)
    if fertility_spread is None:
        fertility_spread = (fertility / 2).clip(max=0.2)
    survival_spread = _within("survival_spread", survival_spread, limit)
    fertility_spread = _within("fertility_spread", fertility_spread, fertility)

    alive, years = np.full(len(fertility), class_size), []
    for _ in range(burn_in + n_years):
        births = alive @ (fertility + fertility_spread * rng.uniform(-1, 1, len(fertility)))
        if not 0 < alive.sum() + births < MAX_POPULATION:
            raise InputError("the population died out or overflowed. Change its size or growth.")
        this_survival = survival + survival_spread * rng.uniform(-1, 1, len(survival))
        hunted = np.append(rng.poisson(births), rng.binomial(alive[:-1], this_survival))
        killed = rng.binomial(hunted, leslie.harvest)
        alive = hunted - killed
        years.append((alive, killed))
    population, harvest = np.swapaxes(years[burn_in:], 0, 1)

    coords = {"year": np.arange(2001, 2001 + n_years), "age": np.arange(1, len(fertility) + 1)}
    aged = xr.DataArray(rng.binomial(harvest, reported[:, None]), coords, name="count")
    with np.errstate(all="ignore"):
        ratio = leslie.harvest[0] / leslie.harvest[-1]
    truth = {
        "population": (aged.dims, population),
        "killed": (aged.dims, harvest),
        SHARES: ("age", leslie.stable_ages()),
        RATIO: ratio,
    }
    return Simulation(aged.to_dataframe().reset_index(), xr.Dataset(truth, coords), leslie)


def write_example(folder: Path) -> Path:
    """Write the demo's simulated table and its spec, and return the spec's path."""
    tables = []
    for seed, (sex, rates) in enumerate({"doe": (0.08, 0.12), "buck": (0.06, 0.3)}.items()):
        leslie = HarvestLeslie.from_beta(1.2, 2, 10, *rates)
        rows = simulate(leslie, n_years=12, reporting=0.06, class_size=3000, seed=seed).harvest
        rows["age"] = [f"{age - 0.5}" if age < 7 else "6.5+" for age in rows["age"]]
        tables.append(rows.assign(sex=sex).pivot_table("count", ["sex", "year"], "age", "sum"))
    pd.concat(tables).to_csv(folder / "simulated_jawbones.csv")
    (folder / "spec.toml").write_text(EXAMPLE_SPEC, encoding="utf-8")
    return folder / "spec.toml"


def _within(name: str, value: ArrayLike, limit: np.ndarray) -> np.ndarray:
    """A value for each of `limit`'s. A rate that is zero stays so, whatever its spread."""
    values = np.asarray(value, float)
    if values.shape in ((), limit.shape):
        values = np.where(limit > 0, values, 0)
        if ((values >= 0) & (values <= limit + 1e-12)).all():
            return values.clip(max=limit)
    raise InputError(f"{name}: give one number or {len(limit)}, from 0 to {limit.round(2)}.")
