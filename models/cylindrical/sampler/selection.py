"""Chooses the number of classes and keeps the EM estimates that have that many."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.space.circular import TURN
from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.potts.alignment import disagreement
from envbayes.inference.potts.em import Estimate, HiddenField
from envbayes.models.cylindrical.data.density import mean_speed
from envbayes.models.cylindrical.data.sites import CylindricalData
from envbayes.models.cylindrical.options import (
    CLASS_PARAMETERS,
    SPATIAL,
    CylindricalOptions,
    SpeedFamily,
)
from envbayes.models.cylindrical.sampler.cross_validation import (
    cross_validate,
    fewest_within_one_se,
)

SAME_OPTIMUM = 1.0  # in log-likelihood
SAME_MAP = 0.05  # the share of the sites at which two maps may differ, and count as one
SOLUTION = "solution"  # the dim of the estimates that split the map in different ways


class Selection(NamedTuple):
    """How the number of classes was chosen."""

    n_classes: int
    bic: pd.Series  # by number of classes, and NaN where every run was spurious
    baselines: dict[str, float]  # the BIC of "one_class", and of "independent" classes
    n_alike: int  # the long runs that reached the chosen estimate
    cross_validation: pd.DataFrame | None  # what `cross_validate` gave, if it made the choice


class _Search(NamedTuple):
    solutions: list[Estimate]  # the best, with its BIC, and then those with other maps
    n_alike: int


def select_classes(
    data: CylindricalData, options: CylindricalOptions, sampler: Sampler, progressbar: bool
) -> xr.Dataset:
    """Run EM for each number of classes, and keep the estimates of the number that is chosen.

    Parameters
    ----------
    data
        The map.
    options
        They give the candidates, the criterion and the number of starts.
    sampler
        Where the searches run. They ignore its seed, so all fits of a model share their classes.
    progressbar
        Whether to show progress.

    Returns
    -------
    xarray.Dataset
        The best estimate, with its classes from the slowest; those with other maps; and the
        candidates' scores. `read_estimate`, `read_solutions` and `read_selection` unpack it.
    """
    hidden = HiddenField(data.emission, data.neighbours)
    jobs = sorted({1, *options.n_classes}, reverse=True)  # the longest first
    finished = run_jobs(
        partial(_search, hidden, options.n_starts), jobs, sampler, "EM", progressbar
    )
    searches = dict(zip(jobs, finished, strict=True))

    candidates = sorted(options.n_classes)
    estimates = [searches[n_classes].solutions[0] for n_classes in candidates]
    bic = [np.nan if estimate.spurious else estimate.bic for estimate in estimates]
    n_classes = candidates[np.argmin(np.nan_to_num(bic, nan=np.inf))]
    usable = sorted({k for k, value in zip(candidates, bic, strict=True) if np.isfinite(value)})
    scores = {}
    if options.criterion == "cross_validation" and len(usable) > 1:
        table = cross_validate(data, usable, options.n_layouts, sampler, progressbar)
        n_classes = fewest_within_one_se(table)
        scores = _pack_scores(table.reindex(candidates))

    found, n_alike = searches[n_classes]
    solutions = [_slowest_first(solution, options.speed_family) for solution in found]
    best = solutions[0]
    independent = HiddenField(data.emission, data.neighbours, spatial=0.0)
    mixture = independent.run(independent.start(best.probabilities, best.parameters))

    return xr.Dataset(
        {
            **{name: ("class", values) for name, values in best.parameters.items()},
            SPATIAL: best.spatial if n_classes > 1 else 0.0,
            "probability": (("class", "site"), best.probabilities),
            "bic": ("n_classes", bic),
            "one_class_bic": searches[1].solutions[0].bic,
            "independent_bic": independent.with_bic(mixture).bic,
            "log_likelihood": best.log_likelihood,
            "iterations": best.iterations,
            "settled": int(best.converged),
            "spurious": int(best.spurious),
            "n_alike": n_alike,
            **_pack_solutions(solutions),
            **scores,
        },
        {"class": np.arange(1, n_classes + 1), "n_classes": candidates},
    )


def read_estimate(prepared: xr.Dataset) -> Estimate:
    """The estimate that `select_classes` kept."""
    return Estimate(
        parameters={name: prepared[name].to_numpy() for name in CLASS_PARAMETERS},
        spatial=float(prepared[SPATIAL]),
        probabilities=prepared["probability"].to_numpy(),
        spurious=bool(prepared["spurious"]),
    )


def read_solutions(prepared: xr.Dataset) -> list[Estimate]:
    """That estimate, and then those that split the map in other ways, best first."""
    best = read_estimate(prepared)
    others = []
    for number in range(1, prepared.sizes.get(SOLUTION, 1)):
        solution = prepared.isel({SOLUTION: number})
        parameters = {name: solution[f"solution_{name}"].to_numpy() for name in CLASS_PARAMETERS}
        is_member = np.eye(prepared.sizes["class"])[:, solution["solution_labels"].to_numpy()]
        others.append(replace(best, parameters=parameters, probabilities=is_member))
    return [best, *others]


def read_selection(prepared: xr.Dataset) -> Selection:
    """The comparison that `select_classes` made."""
    return Selection(
        n_classes=prepared.sizes["class"],
        bic=prepared["bic"].to_series(),
        baselines={name: float(prepared[f"{name}_bic"]) for name in ("one_class", "independent")},
        n_alike=int(prepared["n_alike"]),
        cross_validation=_read_scores(prepared) if "cv_score" in prepared else None,
    )


def _search(hidden: HiddenField, n_starts: int, n_classes: int) -> _Search:
    runs = hidden.search(n_classes, n_starts)
    best = runs[0]
    n_alike = sum(abs(run.log_likelihood - best.log_likelihood) < SAME_OPTIMUM for run in runs)
    solutions = [hidden.with_bic(best)]
    for run in runs[1:]:
        gaps = [disagreement(run.labels, other.labels, n_classes) for other in solutions]
        if not run.spurious and min(gaps) > SAME_MAP:
            solutions.append(run)
    return _Search(solutions, n_alike)


def _slowest_first(estimate: Estimate, family: SpeedFamily) -> Estimate:
    parameters = estimate.parameters | {"location": estimate.parameters["location"] % TURN}
    order = np.argsort(mean_speed(parameters["shape"], parameters["scale"], family))
    ordered = {name: values[order] for name, values in parameters.items()}
    return replace(estimate, parameters=ordered, probabilities=estimate.probabilities[order])


def _pack_solutions(solutions: list[Estimate]) -> dict[str, Any]:
    labels = np.array([solution.labels for solution in solutions], np.int8)
    packed: dict[str, Any] = {"solution_labels": ((SOLUTION, "site"), labels)}
    for name in CLASS_PARAMETERS:
        values = [solution.parameters[name] for solution in solutions]
        packed[f"solution_{name}"] = (SOLUTION, "class"), values
    return packed


def _pack_scores(table: pd.DataFrame) -> dict[str, Any]:
    columns = {f"cv_{name}": ("n_classes", table[name].to_numpy()) for name in ("score", "se")}
    return columns | {name: table.attrs[name] for name in ("n_blocks", "n_layouts")}


def _read_scores(prepared: xr.Dataset) -> pd.DataFrame:
    table = pd.DataFrame({name: prepared[f"cv_{name}"].to_series() for name in ("score", "se")})
    table.attrs = {name: int(prepared[name]) for name in ("n_blocks", "n_layouts")}
    return table
