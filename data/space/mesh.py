"""A triangular mesh over some places, with the finite elements of a continuous field."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from matplotlib.tri import Triangulation
from scipy import linalg, sparse
from scipy.spatial import Delaunay, KDTree

from envbayes.data.bases.spatial import farthest_points
from envbayes.data.core.errors import InputError
from envbayes.data.space.neighbours import EARTH_RADIUS, on_sphere

MARGIN = 0.4  # between the places and the mesh's edge, as a share of their extent
N_EDGE_NODES = 14
MIN_GAP = 5e-4  # between nodes, as a share of the places' radius
GROWTH = 2.0  # of the gap between nodes, from one ring around the places to the next
MAX_ARC = 60  # degrees from the centre. The projection stretches lengths there by a fifth.


class Interpolation(NamedTuple):
    """Each place's triangle: its `corners` and their `weights`, both of shape (place, 3)."""

    corners: np.ndarray
    weights: np.ndarray

    def matrix(self, n_nodes: int) -> sparse.csr_array:
        """The (place, node) matrix that takes a field at the nodes to the places."""
        starts = np.arange(0, self.corners.size + 1, 3)
        entries = self.weights.ravel(), self.corners.ravel(), starts
        return sparse.csr_array(entries, (len(self.corners), n_nodes))


@dataclass(frozen=True, eq=False)
class Mesh:
    """Triangles on which a field is linear. They are small among the places, and grow outwards.

    The outer ones keep the edge, where such a field has too much variance, away from the places.

    Attributes
    ----------
    nodes
        (node, 2), from `origin`: in the units of x and y, or in km for longitudes and latitudes.
    triangles
        (triangle, 3): the nodes at their corners.
    origin
        The middle of the places, in their own coordinates.
    geographic
        Whether those are longitude and latitude.
    spacing, extent
        The typical gap between the nodes among the places, and the places' diameter.
    """

    nodes: np.ndarray
    triangles: np.ndarray
    origin: np.ndarray
    geographic: bool
    spacing: float
    extent: float

    @classmethod
    def covering(cls, positions: np.ndarray, geographic: bool, n_nodes: int) -> Self:
        """Spread nodes evenly over some places, and add rings of others around them.

        Parameters
        ----------
        positions
            (place, 2), with two or more distinct rows. Their order does not matter.
        geographic
            Whether they are longitudes and latitudes.
        n_nodes
            How many nodes lie among the places, if there are that many places.

        Returns
        -------
        Mesh
        """
        positions = np.unique(positions, axis=0)
        origin = middle(positions, geographic)
        points = to_plane(positions, origin, geographic)
        radius = float(np.hypot(*points.T).max())
        tile = MIN_GAP * radius  # nodes that nearly coincide would make slivers
        inner = farthest_points(np.unique(np.round(points / tile), axis=0) * tile, n_nodes)
        spacing = float(np.median(KDTree(inner).query(inner, 2)[0][:, 1]))
        nodes = _with_rings(inner, spacing, radius * (1 + 2 * MARGIN))
        triangles = Delaunay(nodes / radius).simplices
        return cls(nodes, triangles, origin, geographic, spacing, 2 * radius)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        """The mesh that `to_dataset` stored."""
        nodes, triangles, origin = (dataset[key].values for key in ("nodes", "triangles", "origin"))
        lengths = float(dataset["spacing"]), float(dataset["extent"])
        return cls(nodes, triangles, origin, bool(dataset["geographic"]), *lengths)

    def to_dataset(self) -> xr.Dataset:
        """The mesh as arrays that a saved fit can hold."""
        variables = {
            "nodes": (("node", "axis"), self.nodes),
            "triangles": (("triangle", "corner"), self.triangles),
            "origin": ("axis", self.origin),
            "geographic": int(self.geographic),
            "spacing": self.spacing,
            "extent": self.extent,
        }
        return xr.Dataset(variables, {"node": np.arange(1, len(self) + 1)})

    def __len__(self) -> int:
        return len(self.nodes)

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_triangulation"}

    def locate(self, positions: np.ndarray) -> np.ndarray:
        """The triangle that holds each of some (place, 2) positions, or -1 beyond the edge."""
        points = to_plane(positions, self.origin, self.geographic)
        return np.asarray(self._triangulation.get_trifinder()(*points.T))

    def matrix(self, positions: np.ndarray) -> sparse.csr_array:
        """The (place, node) matrix that takes a field at the nodes to some (place, 2) positions."""
        return self.interpolation(positions).matrix(len(self))

    def interpolation(self, positions: np.ndarray) -> Interpolation:
        """The barycentric coordinates of some (place, 2) positions, all of them on the mesh."""
        found = self.locate(positions)
        if (found < 0).any():
            raise ValueError("A position lies beyond the mesh.")
        corners = self.triangles[found].astype(np.int64)
        points = to_plane(positions, self.origin, self.geographic)
        arms = self.nodes[corners] - points[:, None]
        areas = _cross(np.roll(arms, 1, axis=1), np.roll(arms, 2, axis=1))
        return Interpolation(corners, areas / areas.sum(axis=1, keepdims=True))

    @cached_property
    def mass(self) -> np.ndarray:
        """(node,): a third of the area of each node's triangles, which is the lumped mass C."""
        return np.bincount(self.triangles.ravel(), np.repeat(self._areas / 3, 3))

    @cached_property
    def stiffness(self) -> sparse.csr_array:
        """(node, node): G, for which x'Gx is the integral of a field's squared gradient."""
        products = self._sides @ self._sides.transpose(0, 2, 1) / (4 * self._areas[:, None, None])
        rows, columns = np.repeat(self.triangles, 3, axis=1), np.tile(self.triangles, 3)
        entries = products.ravel(), (rows.ravel(), columns.ravel())
        return sparse.coo_array(entries, (len(self), len(self))).tocsr()

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and (node, vector) eigenvectors of G v = value C v, with V'CV = I."""
        values, vectors = linalg.eigh(self.stiffness.toarray(), np.diag(self.mass))
        return values.clip(min=0), vectors

    @cached_property
    def _triangulation(self) -> Triangulation:
        return Triangulation(self.nodes[:, 0], self.nodes[:, 1], self.triangles)

    @cached_property
    def _sides(self) -> np.ndarray:
        """(triangle, corner, 2): the side that faces each corner."""
        corners = self.nodes[self.triangles]
        return np.roll(corners, 1, axis=1) - np.roll(corners, 2, axis=1)

    @cached_property
    def _areas(self) -> np.ndarray:
        return np.abs(_cross(self._sides[:, 0], self._sides[:, 1])) / 2


def middle(positions: np.ndarray, geographic: bool) -> np.ndarray:
    """The middle of some (place, 2) positions, which may lie across the date line."""
    if not geographic:
        return (positions.min(axis=0) + positions.max(axis=0)) / 2
    points = on_sphere(*positions.T)
    x, y, z = (points.min(axis=0) + points.max(axis=0)) / 2
    return np.rad2deg([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


def to_plane(positions: np.ndarray, origin: np.ndarray, geographic: bool) -> np.ndarray:
    """(place, 2) offsets from an origin. Degrees become km, at their true distance and bearing."""
    if not geographic:
        return positions - origin
    lon, lat = origin
    points = on_sphere(*positions.T)
    east, north, up = (points @ on_sphere([lon + 90, lon, lon], [0, lat + 90, lat]).T).T
    arcs = np.arctan2(np.hypot(east, north), up)
    return EARTH_RADIUS * np.column_stack([east, north]) / np.sinc(arcs / np.pi)[:, None]


def check_coverable(positions: np.ndarray, geographic: bool, key: str) -> None:
    """Refuse (place, 2) positions that no mesh can cover. `key` is the setting that needs one."""
    if not np.ptp(positions, axis=0).any():
        raise InputError(f"{key}: every position is the same. Check their columns.")
    if geographic:
        origin = on_sphere(*middle(positions, geographic))[0]
        if (on_sphere(*positions.T) @ origin).min() < np.cos(np.deg2rad(MAX_ARC)):
            raise InputError(
                f"{key}: the positions reach over {MAX_ARC} degrees from their middle, which is "
                "too far for a flat map. Check them, or fit each region alone."
            )


def _with_rings(inner: np.ndarray, spacing: float, radius: float) -> np.ndarray:
    """Surround nodes with ever sparser ones, up to a circular edge of some radius."""
    edge = radius * _circle(N_EDGE_NODES)
    edge_gap = 2 * np.pi * radius / N_EDGE_NODES
    nodes, front, gap = np.vstack([inner, edge]), inner, GROWTH * spacing
    while gap < edge_gap and len(front):
        candidates = (front[:, None] + 1.01 * gap * _circle(12)).reshape(-1, 2)
        clear = KDTree(nodes).query(candidates)[0] > gap
        candidates = candidates[clear & (np.hypot(*candidates.T) < radius - edge_gap / 2)]
        ring = []
        while len(candidates):
            ring.append(candidates[0])
            candidates = candidates[np.hypot(*(candidates - ring[-1]).T) > gap]
        front = np.reshape(ring, (-1, 2))
        nodes, gap = np.vstack([nodes, front]), GROWTH * gap
    return nodes


def _circle(n_points: int) -> np.ndarray:
    angles = 2 * np.pi * np.arange(n_points) / n_points
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]
