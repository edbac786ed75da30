"""Geometries as GeoJSON has them (RFC 7946)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from shapely.affinity import translate

from envbayes.data.space.shapes import polygons_of


def points_geometry(lon: np.ndarray, lat: np.ndarray) -> dict[str, Any]:
    """A MultiPoint, with its longitudes between -180 and 180."""
    lon = np.where(abs(lon) > 180, (lon - 360 * np.sign(lon)).round(10), lon)
    return shapely.MultiPoint(np.column_stack([lon, lat])).__geo_interface__


def union_geometry(outlines: Sequence[shapely.Geometry]) -> dict[str, Any]:
    """The MultiPolygon of some outlines in degrees: cut at the antimeridian, and anticlockwise."""
    pieces = []
    for polygon in shapely.get_parts(outlines):
        polygon = shapely.make_valid(_unwrapped(polygon))
        west, _, east, _ = polygon.bounds
        if west >= -180 and east <= 180:
            pieces += polygons_of(polygon)
            continue
        for shift in (-360, 0, 360):
            pieces += polygons_of(translate(polygon, shift) & shapely.box(-180, -90, 180, 90))
    union = shapely.union_all(shapely.make_valid(pieces))
    return shapely.orient_polygons(shapely.MultiPolygon(polygons_of(union))).__geo_interface__


def _unwrapped(polygon: shapely.Polygon) -> shapely.Polygon:
    """Mend an outline whose longitudes jump, as from 179 to -179. One around a pole stays."""
    lon = shapely.get_coordinates(polygon.exterior)[:, 0]
    unwrapped = np.unwrap(lon, period=360)
    steps = np.abs(np.diff(lon))
    if not ((steps > 180) & (steps < 360)).any() or abs(unwrapped[-1] - lon[0]) > 180:
        return polygon
    middle = (unwrapped.min() + unwrapped.max()) / 2

    def nearest_turn(points: np.ndarray) -> np.ndarray:
        turns = np.round((middle - points[:, 0]) / 360)
        return points + np.outer(turns, [360, 0])

    return shapely.transform(polygon, nearest_turn)
