"""The linear predictor's bases: the formula's columns, Gaussian knots and Moran vectors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from envbayes.data.bases.moran import moran_basis, roughness
from envbayes.data.core.errors import InputError, Problems
from envbayes.data.space.neighbours import Neighbours
from envbayes.data.tables.formulas import Design, Formula, check_rank
from envbayes.models.abundance.data.cells import Cells
from envbayes.models.abundance.options import PUBLISHED_THRESHOLD, AbundanceOptions

USUAL_VECTORS = 50


@dataclass(frozen=True)
class Smooth:
    column: str
    knots: np.ndarray
    bandwidth: float

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        """Distances are in bandwidths, so the weights do not depend on the column's units."""
        return stats.norm.pdf(
            (frame[self.column].to_numpy()[:, None] - self.knots) / self.bandwidth
        )


@dataclass(frozen=True)
class Block:
    """Weights whose prior precision is `penalty` times one element of the parameter `precision`."""

    variable: str
    columns: slice  # of the whole design
    penalty: np.ndarray
    precision: str
    element: tuple[int, ...] = ()


class Terms:
    """`fixed` is the formula's design matrix over all cells, and `offset` its offsets."""

    def __init__(self, cells: Cells, options: AbundanceOptions) -> None:
        self.cells, self.options = cells, options
        self.formula = Design(Formula(options.formula, stateful=True), cells.frame)
        self.names = self.formula.names
        self.fixed, self.offset = self.formula(cells.frame, cells.source)
        problems, self.smooths = Problems(), []
        with problems.gather():
            check_rank(self.fixed[cells.surveyed], self.names, "surveyed cell")
        for column in options.smooth or ():
            with problems.gather():
                self.smooths.append(self._smooth(column))
        problems.raise_any()

    @property
    def n_vectors(self) -> int | None:
        """The most Moran vectors, unless a threshold decides."""
        options = self.options
        if options.moran_threshold is not None or options.variant == "published":
            return options.n_vectors
        return options.n_vectors or min(USUAL_VECTORS, max(len(self.cells) // 10, 1))

    def spatial_basis(self, neighbours: Neighbours) -> xr.Dataset:
        threshold = self.options.moran_threshold
        if threshold is None:
            threshold = 0.0 if self.n_vectors else PUBLISHED_THRESHOLD
        design = self.covariates(self.cells.frame, self.fixed)
        basis, moran = moran_basis(
            neighbours, design[:, design.any(axis=0)], self.n_vectors, threshold
        )
        if not len(moran):
            raise InputError(
                f"no spatial pattern has a Moran's I above {threshold:g}. Lower `moran_threshold`, "
                'or set spatial = "none".'
            )
        parts = {
            "basis": (("cell", "vector"), basis),
            "moran": ("vector", moran),
            "roughness": (("vector", "other"), roughness(neighbours, basis)),
        }
        return xr.Dataset(parts, {"vector": np.arange(1, len(moran) + 1)})

    def covariates(self, frame: pd.DataFrame, fixed: np.ndarray) -> np.ndarray:
        return np.hstack([fixed, *(smooth(frame) for smooth in self.smooths)])

    def design(self, prepared: xr.Dataset, at: Any) -> np.ndarray:
        """Every basis side by side, at some of the cells."""
        design = self.covariates(self.cells.frame.iloc[at], self.fixed[at])
        return np.hstack([design, prepared["basis"].values[at]]) if "basis" in prepared else design

    def blocks(self, prepared: xr.Dataset) -> list[Block]:
        """In the order of the design's columns."""
        fixed = self.fixed[self.cells.surveyed]
        blocks = [
            Block(
                "coefficients", slice(0, len(self.names)), fixed.T @ fixed, "coefficient_precision"
            )
        ]

        def add(kind: str, penalty: np.ndarray, *element: int) -> None:
            columns = slice(first := blocks[-1].columns.stop, first + len(penalty))
            blocks.append(Block(f"{kind}_weights", columns, penalty, f"{kind}_precision", element))

        for number, smooth in enumerate(self.smooths):
            add("smooth", np.eye(len(smooth.knots)), number)
        if "basis" in prepared:
            add("spatial", prepared["roughness"].to_numpy())
        return blocks

    def unit_precisions(self, prepared: xr.Dataset) -> dict[str, np.ndarray]:
        """The precision at which each smooth, and the spatial effect, has a mean square of one."""
        found = {}
        if self.smooths:
            squares = [(one(self.cells.frame) ** 2).sum(axis=1).mean() for one in self.smooths]
            found["smooth_precision"] = np.array(squares)
        if "basis" in prepared:
            spread = np.linalg.inv(prepared["roughness"].to_numpy()).trace()
            found["spatial_precision"] = np.array(spread / len(self.cells))
        return found

    def _smooth(self, column: str) -> Smooth:
        values, options = self.cells.frame[column], self.options
        if values.dtype.kind != "f" or values.iloc[self.cells.surveyed].nunique() < 3:
            raise InputError(
                f"options.smooth: '{column}' needs numbers, with three or more values among the "
                "surveyed cells. Put it in the formula instead."
            )
        even = np.linspace(values.min(), values.max(), options.n_knots)
        knots = np.sort((options.knots or {}).get(column, even)).astype(float)
        gap = np.ptp(knots) / (len(knots) - 1) if len(knots) > 1 else np.ptp(even) / 2
        smooth = Smooth(column, knots, float((options.bandwidth or {}).get(column, gap)))
        if np.median(smooth(self.cells.frame).max(axis=1)) < stats.norm.pdf(4):
            raise InputError(
                f"options.knots: most values of '{column}' ({even[0]:g} to {even[-1]:g}) are out "
                "of its knots' reach. Move them, or raise its `bandwidth`."
            )
        return smooth
