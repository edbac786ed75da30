import numpy as np
import pytest
import shapely
from matplotlib.collections import EllipseCollection, PathCollection, QuadMesh
from matplotlib.figure import Figure

from envbayes.data.core.errors import InputError
from envbayes.inference.reporting.figures import Chart, add_legend, one_panel, to_png
from envbayes.inference.reporting.maps import Map, colour_bar
from envbayes.inference.reporting.places import Places


def new_map(places):
    return Map(one_panel(None)[1], places)


@pytest.mark.parametrize(
    ("longitudes", "drawn"),
    [
        ([170, -175, 179], [170, 185, 179]),
        ([350, 5, 10], [350, 365, 370]),
        ([-100, -90, np.nan], [-100, -90, np.nan]),
        (np.arange(0, 360, 2.5), np.arange(0, 360, 2.5)),
        (np.arange(-180, 181, 30), np.arange(-180, 181, 30)),
    ],
)
def test_places_stay_together_and_a_whole_globe_stays_as_it_is(longitudes, drawn):
    places = Places(longitudes, np.zeros(len(longitudes)), geographic=True)
    np.testing.assert_array_equal(places.x, drawn)


def test_degrees_are_scaled_and_labelled_and_projected_units_are_not():
    view = new_map(Places([170, -170], [-59, -61], geographic=True))
    assert view.ax.get_aspect() == pytest.approx(2)
    longitude, latitude = (axis.get_major_formatter() for axis in (view.ax.xaxis, view.ax.yaxis))
    assert [longitude(x) for x in (170.5, 180, 190, 360)] == ["170.5°E", "180°", "170°W", "0°"]
    assert [latitude(y) for y in (-60, 0, 0.1 + 0.2)] == ["60°S", "0°", "0.3°N"]
    assert Places([0, 1], [90, 90], geographic=True).aspect == 10

    view = new_map(Places([170, -170], [-59, -61], geographic=False))
    assert (view.ax.get_aspect(), view.ax.get_xlabel(), view.places.width) == (1, "x", 340)


def test_a_whole_globe_is_marked_in_steps_that_divide_180():
    lon = np.arange(0, 360, 5)
    view = new_map(Places(lon, lon / 4, geographic=True))
    view.points()
    assert {0, 180, 360} <= set(view.ax.get_xticks())


def test_a_grid_across_the_date_line_is_drawn_in_one_piece():
    lon, lat = np.array([-175, -165, 165, 175]), np.array([0, 10])
    view = new_map(Places(lon, np.zeros(4), geographic=True))
    mesh = view.grid(lon, lat, np.tile(lon, (2, 1)))
    assert mesh.get_array()[0].tolist() == [165, 175, -175, -165]
    assert view.ax.get_xlim() == (160, 200)


def test_cells_are_polygons_tiles_or_discs():
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(3.0), np.arange(2.0)))
    values = np.arange(6.0)
    tiles = new_map(Places(x[1:], y[1:], False)).cells(values[1:])
    assert isinstance(tiles, QuadMesh)
    np.testing.assert_array_equal(tiles.get_array().filled(-1), [[-1, 1, 2], [3, 4, 5]])

    view = new_map(Places(x + np.sqrt(values) / 9, y, False))
    assert isinstance(view.cells(values), EllipseCollection)
    assert view.ax.get_xlim()[0] < -view.places.spacing / 2

    boxes = shapely.box([178, -180], 0, [179, -179], 1)
    view = new_map(Places.from_shapes(boxes, geographic=True))
    assert isinstance(view.cells([1, 2]), PathCollection)
    assert view.places.x.tolist() == [178.5, 180.5]
    view.outline(np.array([1]), "2")
    assert set(view.ax.lines[0].get_xdata()) == {180, 181}


def test_a_single_place_can_be_mapped():
    view = new_map(Places([3], [4], geographic=False))
    view.cells([1])
    view.zoom()
    assert to_png(view.ax.figure)


def test_long_arrows_stop_at_twice_the_key():
    view = new_map(Places([0, 1, 2], [0, 0, 0], geographic=False))
    east = np.array([0.0, 1, 30])
    view.arrows(east, 0 * east, slice(None), spacing=1, reference=1, label="1 m/s")
    np.testing.assert_allclose(view.ax.collections[0].U, [0, 1, 2])


@pytest.mark.parametrize(
    ("limits", "extend"),
    [((0, 2), "neither"), ((1, 2), "min"), ((0, 1), "max"), ((0.5, 1), "both")],
)
def test_a_colour_bar_points_where_values_exceed_it(limits, extend):
    view = new_map(Places([0, 1, 2], [0, 1, 0], geographic=False))
    layer = view.points([0, 2, np.nan], vmin=limits[0], vmax=limits[1])
    assert colour_bar(layer, view.ax).extend == extend


def test_one_panel_uses_the_callers_axes_or_makes_a_chart():
    figure, ax = one_panel(None)
    ax.plot([0, 1], label="A line")
    add_legend(ax)
    assert isinstance(figure, Chart) and figure.legends and not ax.get_legend()

    root = Figure()
    axes = root.subfigures(1, 2)[0].subplots(2)
    assert one_panel(axes[1]) == (root, axes[1])
    axes[1].plot([0, 1], label="A line")
    add_legend(axes[1])
    assert axes[1].get_legend() and not root.legends
    with pytest.raises(InputError, match=r"ax: should be one .* `ax=axes\[0\]`"):
        one_panel(axes)
