"""The linear predictor's bases: the formula's columns, Gaussian knots, times and Moran vectors."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from envbayes.data.bases.moran import moran_basis, roughness
from envbayes.data.core.errors import InputError, Problems
from envbayes.data.space.neighbours import Neighbours
from envbayes.data.tables.formulas import Design, Formula, check_rank
from envbayes.models.abundance.data.cells import Cells
from envbayes.models.abundance.data.survey import Survey
from envbayes.models.abundance.options import AbundanceOptions

MAX_KNOT_DISTANCE = 4  # in bandwidths, from a column's typical value to its nearest knot


@dataclass(frozen=True)
class Smooth:
    """A covariate's smooth effect: a Gaussian kernel of sd `bandwidth` at each knot."""

    column: str
    knots: np.ndarray
    bandwidth: float

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        """The (row, knot) basis. Distances are in bandwidths, so units do not affect weights."""
        distances = frame[self.column].to_numpy()[:, None] - self.knots
        return stats.norm.pdf(distances / self.bandwidth)


@dataclass(frozen=True)
class Block:
    """Weights that share a prior: normal about `mean`, with a multiple of `penalty` as precision.

    Attributes
    ----------
    variable
        The graph's variable that holds them. The blocks of all the smooths share one.
    columns
        Their columns in the whole design matrix.
    penalty
        A positive definite (weight, weight) matrix.
    precision, element
        The parameter that multiplies the penalty, and the index into it if it is an array.
    mean
        (weight,), or zero.
    """

    variable: str
    columns: slice
    penalty: np.ndarray
    precision: str
    element: tuple[int, ...] = ()
    mean: np.ndarray | float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Rows:
    """What the predictor needs to know of some points or cells. Indexing takes some of them.

    Attributes
    ----------
    covariates
        (row, weight): the formula's columns, and then the smooths' bases.
    offset
        The sum of the formula's offsets.
    time_index
        Each one's place among the survey's times.
    cell_index
        The fitted cell that it lies in, which only the Moran basis reads.
    positions
        (row, 2), which only a Matérn field reads.
    """

    covariates: np.ndarray
    offset: np.ndarray
    time_index: np.ndarray
    cell_index: np.ndarray
    positions: np.ndarray

    def __len__(self) -> int:
        return len(self.offset)

    def __getitem__(self, index: slice | np.ndarray) -> Self:
        return type(self)(**{key.name: getattr(self, key.name)[index] for key in fields(self)})

    def at_time(self, time: int) -> Self:
        """The same places, all at one of the survey's times."""
        return replace(self, time_index=np.full(len(self), time))


@dataclass(frozen=True, eq=False, kw_only=True)
class Terms:
    """The terms of the linear predictor that are a basis times some weights.

    The Moran basis is slow to find, so it is not held here. Methods that need it take `prepared`,
    which holds the result of `spatial_basis` if there is such an effect.

    Attributes
    ----------
    formula
        Evaluates the formula on any rows, with the scales and levels of those that were fitted.
    gram
        X'X, for the formula's columns X over the survey.
    smooths, smooth_scales
        The smooth effects, and the precision at which each has a mean square of one.
    n_times
        The number of the survey's times, or zero if it has none.
    """

    formula: Design
    gram: np.ndarray
    smooths: tuple[Smooth, ...]
    smooth_scales: np.ndarray
    n_times: int

    @property
    def names(self) -> list[str]:
        """The names of the formula's terms."""
        return self.formula.names

    @property
    def has_levels(self) -> bool:
        """Whether each time has a level. A single one has the intercept."""
        return self.n_times > 1

    def covariate_design(self, frame: pd.DataFrame, source: str) -> tuple[np.ndarray, np.ndarray]:
        """Some rows' `covariates` and `offset`, as `Rows` has them."""
        fixed, offset = self.formula(frame, source)
        return np.hstack([fixed, *(smooth(frame) for smooth in self.smooths)]), offset

    def cell_rows(self, cells: Cells, cell_index: np.ndarray | None = None) -> Rows:
        """The rows of a map, all at the first time. By default they are the fitted cells."""
        covariates, offset = self.covariate_design(cells.frame, cells.source)
        return Rows(
            covariates=covariates,
            offset=offset,
            time_index=np.zeros(len(cells), np.int64),
            cell_index=np.arange(len(cells)) if cell_index is None else cell_index,
            positions=cells.coordinates,
        )

    def survey_rows(self, survey: Survey, cell_index: np.ndarray) -> Rows:
        """The rows of a survey, whose points lie in the cells at `cell_index`."""
        covariates, offset = self.covariate_design(survey.frame, survey.source)
        return Rows(
            covariates=covariates,
            offset=offset,
            time_index=survey.time_index,
            cell_index=cell_index,
            positions=survey.positions,
        )

    def design(self, prepared: xr.Dataset, rows: Rows) -> np.ndarray:
        """The (row, weight) design matrix, with every basis."""
        bases = [rows.covariates]
        if self.has_levels:
            bases.append(np.eye(self.n_times)[rows.time_index])
        if "basis" in prepared:
            bases.append(prepared["basis"].values[rows.cell_index])
        return np.hstack(bases)

    def blocks(
        self, prepared: xr.Dataset, prefix: str = "", centre: np.ndarray | float = 0.0
    ) -> list[Block]:
        """The blocks of weights in the design's order, with `prefix` before their names.

        `centre` is the coefficients' prior mean.
        """
        columns = slice(0, len(self.names))
        precision = f"{prefix}coefficient_precision"
        blocks = [Block(f"{prefix}coefficients", columns, self.gram, precision, mean=centre)]

        def add(kind: str, penalty: np.ndarray, *element: int) -> None:
            start, name = blocks[-1].columns.stop, prefix + kind
            columns = slice(start, start + len(penalty))
            blocks.append(Block(f"{name}_weights", columns, penalty, f"{name}_precision", element))

        for number, smooth in enumerate(self.smooths):
            add("smooth", np.eye(len(smooth.knots)), number)
        if self.has_levels:
            add("time", np.eye(self.n_times))
        if "basis" in prepared:
            add("spatial", prepared["roughness"].to_numpy())
        return blocks

    def unit_precisions(self, prepared: xr.Dataset) -> dict[str, np.ndarray]:
        """The precision at which each smooth, and the Moran effect, has a mean square of one."""
        precisions = {}
        if self.smooths:
            precisions["smooth_precision"] = self.smooth_scales
        if "basis" in prepared:
            total_variance = np.linalg.inv(prepared["roughness"].to_numpy()).trace()
            precisions["spatial_precision"] = np.array(total_variance / prepared.sizes["cell"])
        return precisions


def spatial_basis(
    rows: Rows, neighbours: Neighbours, max_vectors: int | None, threshold: float
) -> xr.Dataset:
    """Find the Moran vectors, which are orthogonal to the other bases.

    Parameters
    ----------
    rows, neighbours
        The cells, and their adjacency.
    max_vectors
        How many to keep at most, if there is a limit.
    threshold
        The Moran's I that they must exceed.

    Returns
    -------
    xarray.Dataset
        The `basis` K, each vector's `moran` I, and the weights' penalty K'QK as `roughness`.
    """
    design = rows.covariates[:, rows.covariates.any(axis=0)]
    basis, moran = moran_basis(neighbours, design, max_vectors, threshold)
    if not len(moran):
        raise InputError(
            f"no spatial pattern has a Moran's I above {threshold:g}. Lower `moran_threshold`, "
            'or set spatial = "none".'
        )
    variables = {
        "basis": (("cell", "vector"), basis),
        "moran": ("vector", moran),
        "roughness": (("vector", "other"), roughness(neighbours, basis)),
    }
    return xr.Dataset(variables, {"vector": np.arange(1, len(moran) + 1)})


def build_terms(cells: Cells | None, survey: Survey, options: AbundanceOptions) -> Terms:
    """Evaluate the formula and place the smooths' knots, if the survey can identify them."""
    mapped = survey.frame if cells is None else cells.frame
    reference = mapped if survey.unit == "cell" else survey.frame
    formula = Design(Formula(options.formula, stateful=True), reference)
    fixed = formula(survey.frame, survey.source)[0]
    problems, smooths = Problems(), []
    with problems.gather():
        check_rank(fixed, formula.names, f"surveyed {survey.unit}")
        if survey.times and not np.allclose(
            fixed @ np.linalg.pinv(fixed).sum(axis=1), 1, atol=1e-3
        ):
            raise InputError("options.formula: the times' levels need an intercept. Restore it.")
    for column in options.smooth or ():
        with problems.gather():
            smooths.append(_build_smooth(mapped[column], survey, options))
    problems.raise_any()
    return Terms(
        formula=formula,
        gram=fixed.T @ fixed,
        smooths=tuple(smooths),
        smooth_scales=np.array([(smooth(mapped) ** 2).sum(axis=1).mean() for smooth in smooths]),
        n_times=len(survey.times),
    )


def _build_smooth(values: pd.Series, survey: Survey, options: AbundanceOptions) -> Smooth:
    """The smooth of a covariate, from its values over the map."""
    column = str(values.name)
    surveyed = survey.frame[column]
    if values.dtype.kind != "f" or surveyed.nunique() < 3:
        raise InputError(
            f"options.smooth: '{column}' needs numbers, with three or more values among the "
            f"surveyed {survey.unit}s. Put it in the formula instead."
        )
    ends = min(values.min(), surveyed.min()), max(values.max(), surveyed.max())
    even = np.linspace(*ends, options.n_knots)
    knots = np.sort((options.knots or {}).get(column, even)).astype(float)
    gap = np.ptp(knots) / (len(knots) - 1) if len(knots) > 1 else np.ptp(even) / 2
    smooth = Smooth(column, knots, float((options.bandwidth or {}).get(column, gap)))
    if np.median(smooth(values.to_frame()).max(axis=1)) < stats.norm.pdf(MAX_KNOT_DISTANCE):
        raise InputError(
            f"options.knots: most values of '{column}' ({even[0]:g} to {even[-1]:g}) are out "
            "of its knots' reach. Move them, or raise its `bandwidth`."
        )
    return smooth
