"""Positions as a map draws them.

Longitude and latitude are plotted directly, to a scale that is true at the mean latitude.
"""

from functools import cached_property
from typing import Self

import numpy as np
import shapely
from matplotlib.path import Path
from numpy.typing import ArrayLike
from shapely.plotting import patch_from_polygon

from envbayes.data.space.neighbour_rules import lattice_of
from envbayes.data.space.neighbours import nearest_distances

type Selection = np.ndarray | slice

ALL = slice(None)
MAX_ASPECT = 10  # near a pole, the true one grows without bound
MIN_NARROWING = 20  # degrees that a map must save for its edge to move
MIN_FILLED = 1 / 20  # of a lattice; scattered places with rounded positions fill less


class Places:
    """The positions on a map, kept together across the date line.

    Parameters
    ----------
    x, y
        Each place's coordinates. A place with a missing one is not drawn.
    geographic
        Whether they are longitude and latitude in degrees, rather than projected.

    Attributes
    ----------
    x, y : numpy.ndarray
        The coordinates as drawn. Longitudes may differ from the input by 360.
    aspect : float
        The length of a unit of y, in units of x.
    width, height : float
        The extent of the places, both in units of x.
    shapes : numpy.ndarray or None
        Each place's polygons as drawn, if it has any.
    """

    def __init__(self, x: ArrayLike, y: ArrayLike, geographic: bool) -> None:
        x, y = np.asarray(x, float), np.asarray(y, float)
        self.geographic = geographic
        self.aspect, self._centre = 1.0, 0.0
        if geographic:
            self._centre = _central_longitude(x[np.isfinite(x)])
            self.aspect = min(1 / float(np.cos(np.deg2rad(np.nanmean(y)))), MAX_ASPECT)
        self.x, self.y = self.wrap(x), y
        self.width = float(np.nanmax(self.x) - np.nanmin(self.x))
        self.height = float(np.nanmax(y) - np.nanmin(y)) * self.aspect
        self.shapes: np.ndarray | None = None

    @classmethod
    def from_shapes(cls, shapes: np.ndarray, geographic: bool) -> Self:
        """Make places that are polygons.

        Parameters
        ----------
        shapes
            A Shapely polygon or multipolygon for each place.
        geographic
            Whether their coordinates are longitude and latitude.

        Returns
        -------
        Places
            With `x` and `y` at the middle of each shape's bounding box.
        """
        x, y = shapely.get_coordinates(shapes).T
        places = cls(x, y, geographic)
        places.shapes = shapely.set_coordinates(shapes.copy(), np.column_stack([places.x, y]))
        places.x, places.y = shapely.bounds(places.shapes).reshape(-1, 2, 2).mean(axis=1).T
        return places

    def __len__(self) -> int:
        return len(self.x)

    @cached_property
    def spacing(self) -> float:
        """The median distance from a place to its nearest neighbour, in units of x."""
        known = np.isfinite(self.x + self.y)
        if known.sum() < 2:
            return 1.0
        distances = nearest_distances(self.x[known], self.y[known] * self.aspect)
        return float(np.median(distances)) or 1.0

    @cached_property
    def lattice(self) -> list[np.ndarray] | None:
        """Each place's column and row, if the places are distinct cells of a regular grid."""
        steps = lattice_of([self.x, self.y]) if np.isfinite(self.x + self.y).all() else None
        if steps is None:
            return None
        n_columns, n_rows = (step.max() + 1 for step in steps)
        filled = len(np.unique(steps[0] * n_rows + steps[1]))
        if min(n_columns, n_rows) < 2 or filled < max(len(self), MIN_FILLED * n_columns * n_rows):
            return None
        return steps

    def wrap(self, x: ArrayLike) -> np.ndarray:
        """Move longitudes by whole turns to where this map draws them.

        Parameters
        ----------
        x
            Longitudes in either convention. Projected coordinates are left alone.

        Returns
        -------
        numpy.ndarray
            Of the same shape.
        """
        x = np.asarray(x, float)
        return x + 360 * np.round((self._centre - x) / 360) if self.geographic else x

    def panel_height(self, width: float, limits: tuple[float, float], pad: float = 0) -> float:
        """Choose a height for a panel that the places fill.

        Parameters
        ----------
        width
            The panel's width, in inches.
        limits
            The least and greatest height to return.
        pad
            Room to add to the places' width and height, in units of x.

        Returns
        -------
        float
            In inches.
        """
        if self.width + pad == 0:
            return limits[1]
        return float(np.clip(width * (self.height + pad) / (self.width + pad), *limits))

    def geometry(self, at: Selection = ALL) -> np.ndarray:
        """Get some places as Shapely geometries.

        Parameters
        ----------
        at
            Which places, as indices or a mask.

        Returns
        -------
        numpy.ndarray
            Their polygons as drawn, or else their points.
        """
        if self.shapes is None:
            return np.asarray(shapely.points(self.x[at], self.y[at]))
        return self.shapes[at]

    def one_per_block(self, at: np.ndarray, side: float) -> np.ndarray:
        """Thin some places to the most central one in each square block.

        Parameters
        ----------
        at
            The indices of the places to choose from.
        side
            A block's side, in units of x.

        Returns
        -------
        numpy.ndarray
            The indices of those chosen.
        """
        blocks = np.column_stack([self.x, self.y * self.aspect])[at] / side
        order = np.argsort(np.abs(blocks % 1 - 0.5).sum(axis=1))
        return at[order[np.unique(blocks[order] // 1, axis=0, return_index=True)[1]]]

    @cached_property
    def paths(self) -> list[Path]:
        """Each place's polygons, as Matplotlib draws them."""
        polygons = shapely.orient_polygons(self.geometry())
        return [patch_from_polygon(polygon).get_path() for polygon in polygons]


def _central_longitude(longitudes: np.ndarray) -> float:
    """The middle of the map. Its edge moves to the widest gap, if that makes it much narrower."""
    west, span = longitudes.min(), np.ptp(longitudes)
    around = np.unique(longitudes % 360)
    gaps = np.diff(around, prepend=around[-1] - 360)
    # A global grid that repeats its first column would save one step, however coarse that is.
    if span - (360 - gaps.max()) > max(MIN_NARROWING, gaps.min()):
        west, span = around[gaps.argmax()], 360 - gaps.max()
    return float(west + span / 2)
