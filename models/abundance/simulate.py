"""Simulated landscapes and surveys, after the S2 Text of Conn, Johnson and Boveng (2015)."""

from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from envbayes.data.core.errors import InputError
from envbayes.inference.distributions.families import get_family
from envbayes.models.abundance.options import WEIGHT_FAMILIES, AbundanceOptions, FamilyName

COVARIATES = ("x1", "x2", "x3")
PAPER_SIDE = 30  # cells along each side of the paper's map
N_FIELDS = 10  # random fields, of which the covariates are mixtures
N_WAVES = 1000  # in each field
FIRST_YEAR = 2001
EXAMPLE_SPEC = """\
# A simulated survey that kept near its base. Copy this file and point it at your own.
model = "abundance"

[data.cells]
file = "simulated_cells.csv"
cell = "cell"
count = "count"
effort = "effort"
area = "area"
region = "region"
x = "x"
y = "y"

[options]
formula = "depth * ice + I(depth**2) + I(ice**2)"
spatial = "rsr"

[sampler]
seed = 1
"""


@dataclass(frozen=True)
class Simulation:
    """A simulated survey, with the truth behind it.

    Attributes
    ----------
    cells
        A row for every cell, as `Abundance` takes it.
    truth
        Each cell's `abundance` and `predictor`, the `coefficients`, and any `noise_precision`.
    """

    cells: pd.DataFrame
    truth: xr.Dataset


class SurveySimulation(NamedTuple):
    """A simulated survey of points, with the truth behind it.

    Attributes
    ----------
    survey, cells
        The two tables, as `Abundance` takes them. The response is in the column `count`.
    totals
        The total that is expected over the cells, by year.
    """

    survey: pd.DataFrame
    cells: pd.DataFrame
    totals: pd.Series


def simulate(
    *,
    grid_shape: tuple[int, int] = (PAPER_SIDE, PAPER_SIDE),
    n_surveyed: int = 45,
    design: Literal["balanced", "convenience"] = "balanced",
    effort: float = 0.1,
    family: FamilyName = "poisson_lognormal",
    noise_precision: float = 10.0,
    intercept: float = 2.5,
    seed: int | None = None,
) -> Simulation:
    """Simulate a landscape, and a survey of it.

    The log density is quadratic in three correlated, patchy covariates: x1, x2 and x3.

    Parameters
    ----------
    grid_shape
        The map's numbers of rows and columns.
    n_surveyed
        How many cells are surveyed.
    design
        A "balanced" survey spreads over the map, and a "convenience" one keeps near its centre.
    effort
        The share of each surveyed cell that is covered.
    family
        As for `Abundance`. Presences are Poisson counts, capped at one.
    noise_precision
        The precision of each cell's noise, if the family has any.
    intercept
        The mean of the intercept, which is drawn with the other coefficients.
    seed
        One seed gives one landscape under either design.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> simulation = simulate(n_surveyed=90, design="convenience", seed=1)
    >>> fit = eb.Abundance(simulation.cells, formula="x1 * x2").fit(seed=1)
    """
    AbundanceOptions.parse({"family": family}, "simulate")
    if family in WEIGHT_FAMILIES:
        raise InputError(f"simulate: draws counts. For {family}, use `simulate_survey`.")
    size = grid_shape[0] * grid_shape[1]
    rng = np.random.default_rng(seed)
    if design not in ("balanced", "convenience") or not (
        0 < n_surveyed <= size and 0 < effort <= 1
    ):
        raise InputError(
            'simulate: needs design "balanced" or "convenience", no more cells surveyed than there '
            "are, and an effort above 0 and at most 1."
        )
    y, x = np.divmod(np.arange(size), grid_shape[1])
    stretch = max(grid_shape) / PAPER_SIDE
    covariates = _covariates(grid_shape, stretch, rng)
    terms = {"Intercept": np.ones(size)} | covariates
    terms |= {f"I({name} ** 2)": values**2 for name, values in covariates.items()}
    terms |= {f"{a}:{b}": covariates[a] * covariates[b] for a, b in combinations(covariates, 2)}
    count_family = get_family("poisson" if family == "presence" else family)
    params = dict.fromkeys(count_family.parameters, np.array([noise_precision]))
    # Of the intercept, the three linear terms, and the six squares and products.
    means = np.append(intercept, np.zeros(9))
    sds = np.repeat([4, 2.5, 5], [1, 3, 6]) ** -0.5
    while True:  # a population that is huge, or all in one place, is drawn again
        coefficients = rng.normal(means, sds)
        predictor = np.column_stack([*terms.values()]) @ coefficients
        animals = count_family.draw(predictor[:, None], params, rng)[:, 0]
        crowded = np.sort(animals)[size - size // 45 :].sum() > 0.9 * animals.sum()
        if animals.mean(dtype=float) <= 1000 / 9 * np.exp(intercept - 2.5) and not crowded:
            break
    if design == "balanced":
        surveyed = _balanced(x, y, n_surveyed, rng)
    else:
        near = np.exp(-0.2 * np.hypot(x - x.mean(), y - y.mean()) / stretch)
        surveyed = rng.choice(size, n_surveyed, replace=False, p=near / near.sum())
    cells = pd.DataFrame({"cell": np.arange(1, size + 1), "x": x, "y": y, **covariates})
    cells = cells.assign(area=1.0, effort=np.nan, count=np.nan)
    cells.loc[surveyed, "effort"] = effort
    cells.loc[surveyed, "count"] = rng.binomial(animals[surveyed], effort)
    if family == "presence":
        cells["count"] = cells["count"].clip(upper=1)
    truth = xr.Dataset(
        {
            "abundance": ("cell", animals),
            "predictor": ("cell", predictor),
            "coefficients": ("term", coefficients),
        }
        | ({"noise_precision": noise_precision} if count_family.parameters else {}),
        {"cell": cells.cell.to_numpy(), "term": list(terms)},
    )
    return Simulation(cells, truth)


def simulate_survey(
    *,
    grid_shape: tuple[int, int] = (PAPER_SIDE, PAPER_SIDE),
    n_points: int = 400,
    n_times: int = 1,
    family: FamilyName = "negative_binomial",
    noise_precision: float = 2.0,
    time_sd: float = 0.0,
    seed: int | None = None,
) -> SurveySimulation:
    """Simulate a survey with a table of its own, at random places on a map of unit cells.

    The log density is the sum of a hump in depth, a smooth field, and each time's level and field.

    Parameters
    ----------
    grid_shape
        The map's numbers of rows and columns.
    n_points, n_times
        The number of points in all, and of the years over which they are spread, from 2001.
    family
        As for `Abundance`. Presences are Poisson counts, capped at one.
    noise_precision
        The precision of each point's noise, if the family has any.
    time_sd
        The sd of each time's own field.
    seed
        Makes the simulation repeatable.

    Returns
    -------
    SurveySimulation

    Examples
    --------
    >>> survey, cells, totals = simulate_survey(n_times=4, family="tweedie", seed=1)
    >>> model = eb.Abundance(cells, survey=survey, time="year", family="tweedie", spatial="matern")
    """
    AbundanceOptions.parse({"family": family}, "simulate_survey")
    rng, size = np.random.default_rng(seed), grid_shape[0] * grid_shape[1]

    def field() -> np.ndarray:
        return _field(grid_shape, max(grid_shape) / 6, rng, smooth=True)

    y, x = np.divmod(np.arange(size), grid_shape[1])
    depth = stats.zscore(field())
    cells = pd.DataFrame({"cell": np.arange(1, size + 1), "x": x, "y": y, "depth": depth})
    by_time = [rng.normal(0, 0.4) + time_sd * field() for _ in range(n_times)]
    log_density = 3 + 0.5 * depth - 0.4 * depth**2 + field() + np.array(by_time)

    places, times = rng.integers(size, size=n_points), np.arange(n_points) * n_times // n_points
    survey = cells.iloc[places].drop(columns="cell").reset_index(drop=True)
    survey[["x", "y"]] += rng.uniform(-0.5, 0.5, (n_points, 2))
    survey["surveyed_area"] = rng.uniform(0.05, 0.15, n_points)
    predictor = log_density[times, places] + np.log(survey.surveyed_area.to_numpy())
    drawn = get_family("poisson" if family == "presence" else family)
    params = dict.fromkeys(drawn.parameters, noise_precision) | {"power": 1.5, "presence": 0.0}
    if family == "delta_gamma":  # half of the points find any, and so those find twice as much
        predictor += np.log(2)
    count = drawn.draw(predictor, params, rng)
    survey["count"] = count.clip(max=1) if family == "presence" else count
    years = pd.Index(FIRST_YEAR + np.arange(n_times), name="year")
    if n_times > 1:
        survey["year"] = years[times]
    totals = pd.Series(np.exp(log_density).sum(axis=1), years, name="total")
    return SurveySimulation(survey, cells.assign(area=1.0), totals)


def write_example(folder: Path) -> Path:
    """Write the data and spec of `envbayes demo` into a folder, and return the spec's path."""
    cells = simulate(n_surveyed=90, design="convenience", seed=1).cells.drop(columns="x3")
    cells = cells.rename(columns={"x1": "depth", "x2": "ice"}).astype({"count": "Int64"})
    cells["region"] = np.where(cells.y < PAPER_SIDE / 2, "South", "North")
    cells.round(4).to_csv(folder / "simulated_cells.csv", index=False)
    (folder / "spec.toml").write_text(EXAMPLE_SPEC, encoding="utf-8")
    return folder / "spec.toml"


def _covariates(
    shape: tuple[int, int], stretch: float, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Each mixes four of ten fields. They are drawn again if two correlate beyond 0.75.

    Unlike the paper's they are in standard units, or many a landscape would be all but empty.
    """
    while True:
        fields = np.array(
            [_field(shape, stretch * rng.uniform(5, 100), rng) for _ in range(N_FIELDS)]
        )
        mixed = [rng.standard_normal(4) @ rng.permutation(fields)[:4] for _ in COVARIATES]
        if np.abs(np.corrcoef(mixed) - np.eye(len(mixed))).max() <= 0.75:
            return dict(zip(COVARIATES, stats.zscore(mixed, axis=1), strict=True))


def _field(
    shape: tuple[int, int], length_scale: float, rng: np.random.Generator, smooth: bool = False
) -> np.ndarray:
    """A sum of waves, with exponential correlation or, if it is `smooth`, Gaussian correlation."""
    frequencies = rng.standard_normal((2, N_WAVES))
    if not smooth:
        frequencies /= np.abs(rng.standard_normal(N_WAVES))
    frequencies /= length_scale
    down, across = (
        np.exp(1j * np.outer(np.arange(n), frequency))
        for n, frequency in zip(shape, frequencies, strict=True)
    )
    phases = np.exp(2j * np.pi * rng.random(N_WAVES))
    return np.sqrt(2 / N_WAVES) * ((down * phases) @ across.T).real.ravel()


def _balanced(x: np.ndarray, y: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """A systematic sample along quadrants, shuffled at every scale: a random tessellation."""
    address = np.zeros(len(x), np.int64)
    for level in reversed(range(int(max(x.max(), y.max())).bit_length())):
        parents = np.unique(address, return_inverse=True)[1]
        orders = rng.random((parents.max() + 1, 4)).argsort(axis=1)
        address = 4 * address + orders[parents, 2 * (y >> level & 1) + (x >> level & 1)]
    return np.argsort(address)[((np.arange(count) + rng.random()) * len(x) / count).astype(int)]
