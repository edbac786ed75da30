import numpy as np
import pytest
import shapely

from envbayes.data.space.geojson import points_geometry, union_geometry
from envbayes.data.space.neighbours import look_like_degrees


def test_longitudes_are_between_the_antimeridians():
    found = points_geometry(np.array([284.1, -190, 180, -76]), np.zeros(4))
    assert [lon for lon, _ in found["coordinates"]] == [-75.9, 170, 180, -76]


@pytest.mark.parametrize(
    ("outlines", "extents"),
    [
        ([shapely.box(283, 0, 284, 1, ccw=False), shapely.box(284, 0, 285, 1)], [(-77, -75)]),
        ([shapely.box(179, 0, 182, 1)], [(-180, -178), (179, 180)]),
        ([shapely.Polygon([(179, 0), (-178, 0), (-178, 1), (179, 1)])], [(-180, -178), (179, 180)]),
        ([shapely.box(179, 0, 180, 1), shapely.box(-180, 0, -179, 1)], [(-180, -179), (179, 180)]),
        ([shapely.box(-180, -90, 180, -89)], [(-180, 180)]),
    ],
)
def test_outlines_are_cut_at_the_antimeridian_and_run_anticlockwise(outlines, extents):
    parts = shapely.geometry.shape(union_geometry(outlines)).geoms
    assert sorted(part.bounds[::2] for part in parts) == extents
    assert all(part.exterior.is_ccw and part.area == np.ptp(part.bounds[::2]) for part in parts)


def test_a_hole_runs_clockwise():
    ring = shapely.box(200, 0, 203, 3) - shapely.box(201, 1, 202, 2)
    (part,) = shapely.geometry.shape(union_geometry([ring])).geoms
    assert part.area == 8 and not part.interiors[0].is_ccw


@pytest.mark.parametrize(
    ("x", "y", "expected"),
    [
        ([-80.3, -75.1], [39.9, 42], True),
        ([-5.5, 1.7], [50.1, 58], True),
        ([-37.8, -28], [140.9, 153], True),
        ([0.03, 0.9], [0.01, 0.8], False),
        ([-55.5, 53], [-75, 56], False),
        ([20, 30], [20, 30], False),
        ([400.5, 420], [30, 31], False),
    ],
)
def test_what_looks_like_degrees(x, y, expected):
    assert look_like_degrees(np.array(x), np.array(y)) is expected
