"""The linear predictor's bases: the formula's columns, Gaussian knots and Moran vectors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from envbayes.data.bases.moran import moran_basis, roughness
from envbayes.data.core.errors import InputError, Problems
from envbayes.data.space.neighbours import Neighbours
from envbayes.data.tables.formulas import Design, Formula, check_rank
from envbayes.models.abundance.data.cells import Cells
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
    """Weights that share a prior: normal about zero, with a multiple of `penalty` as precision.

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
    """

    variable: str
    columns: slice
    penalty: np.ndarray
    precision: str
    element: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Terms:
    """The terms of the linear predictor, over the cells of the fitted map.

    The spatial basis is slow to find, so it is not held here. Methods that need it take
    `prepared`, which is the result of `spatial_basis`, or empty if there is no spatial effect.

    Attributes
    ----------
    cells
        The fitted map.
    formula
        Evaluates the formula on any rows, with the scales and levels of the fitted map.
    fixed, offset
        The formula's (cell, term) design matrix, and the sum of its offsets in each cell.
    smooths
        The smooth effects.
    """

    cells: Cells
    formula: Design
    fixed: np.ndarray
    offset: np.ndarray
    smooths: tuple[Smooth, ...]

    @property
    def names(self) -> list[str]:
        """The names of the formula's terms."""
        return self.formula.names

    @property
    def survey_offset(self) -> np.ndarray:
        """For each surveyed cell, the formula's offset plus the log of the area surveyed."""
        return self.offset[self.cells.surveyed] + np.log(self.cells.exposure)

    def covariate_design(self, frame: pd.DataFrame, fixed: np.ndarray) -> np.ndarray:
        """The formula's columns `fixed` for some rows, followed by the smooths' bases there."""
        return np.hstack([fixed, *(smooth(frame) for smooth in self.smooths)])

    def design(self, prepared: xr.Dataset, index: slice | np.ndarray) -> np.ndarray:
        """The (cell, weight) design matrix of the cells at `index`, with every basis."""
        design = self.covariate_design(self.cells.frame.iloc[index], self.fixed[index])
        if "basis" in prepared:
            return np.hstack([design, prepared["basis"].values[index]])
        return design

    def blocks(self, prepared: xr.Dataset) -> list[Block]:
        """The blocks of weights in the design's order: coefficients, each smooth, then space."""
        fixed = self.fixed[self.cells.surveyed]
        columns = slice(0, len(self.names))
        blocks = [Block("coefficients", columns, fixed.T @ fixed, "coefficient_precision")]

        def add(kind: str, penalty: np.ndarray, *element: int) -> None:
            start = blocks[-1].columns.stop
            columns = slice(start, start + len(penalty))
            blocks.append(Block(f"{kind}_weights", columns, penalty, f"{kind}_precision", element))

        for number, smooth in enumerate(self.smooths):
            add("smooth", np.eye(len(smooth.knots)), number)
        if "basis" in prepared:
            add("spatial", prepared["roughness"].to_numpy())
        return blocks

    def unit_precisions(self, prepared: xr.Dataset) -> dict[str, np.ndarray]:
        """The precision at which each smooth, and the spatial effect, has a mean square of one."""
        precisions = {}
        if self.smooths:
            bases = (smooth(self.cells.frame) for smooth in self.smooths)
            mean_squares = [(basis**2).sum(axis=1).mean() for basis in bases]
            precisions["smooth_precision"] = np.array(mean_squares)
        if "basis" in prepared:
            total_variance = np.linalg.inv(prepared["roughness"].to_numpy()).trace()
            precisions["spatial_precision"] = np.array(total_variance / len(self.cells))
        return precisions

    def spatial_basis(
        self, neighbours: Neighbours, max_vectors: int | None, threshold: float
    ) -> xr.Dataset:
        """Find the Moran vectors, which are orthogonal to the other bases.

        Parameters
        ----------
        neighbours
            The cells' adjacency.
        max_vectors
            How many to keep at most, if there is a limit.
        threshold
            The Moran's I that they must exceed.

        Returns
        -------
        xarray.Dataset
            The `basis` K, each vector's `moran` I, and the weights' penalty K'QK as `roughness`.
        """
        design = self.covariate_design(self.cells.frame, self.fixed)
        design = design[:, design.any(axis=0)]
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


def build_terms(cells: Cells, options: AbundanceOptions) -> Terms:
    """Evaluate the formula and place the smooths' knots, if the survey can identify them."""
    formula = Design(Formula(options.formula, stateful=True), cells.frame)
    fixed, offset = formula(cells.frame, cells.source)
    problems, smooths = Problems(), []
    with problems.gather():
        check_rank(fixed[cells.surveyed], formula.names, "surveyed cell")
    for column in options.smooth or ():
        with problems.gather():
            smooths.append(_build_smooth(column, cells, options))
    problems.raise_any()
    return Terms(cells=cells, formula=formula, fixed=fixed, offset=offset, smooths=tuple(smooths))


def _build_smooth(column: str, cells: Cells, options: AbundanceOptions) -> Smooth:
    values = cells.frame[column]
    if values.dtype.kind != "f" or values.iloc[cells.surveyed].nunique() < 3:
        raise InputError(
            f"options.smooth: '{column}' needs numbers, with three or more values among the "
            "surveyed cells. Put it in the formula instead."
        )
    even = np.linspace(values.min(), values.max(), options.n_knots)
    knots = np.sort((options.knots or {}).get(column, even)).astype(float)
    gap = np.ptp(knots) / (len(knots) - 1) if len(knots) > 1 else np.ptp(even) / 2
    smooth = Smooth(column, knots, float((options.bandwidth or {}).get(column, gap)))
    if np.median(smooth(cells.frame).max(axis=1)) < stats.norm.pdf(MAX_KNOT_DISTANCE):
        raise InputError(
            f"options.knots: most values of '{column}' ({even[0]:g} to {even[-1]:g}) are out "
            "of its knots' reach. Move them, or raise its `bandwidth`."
        )
    return smooth
