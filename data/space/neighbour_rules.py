"""Choose neighbours from positions: by a lattice where there is one, or else by distance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from envbayes.data.core.errors import InputError
from envbayes.data.space.neighbours import Neighbours, lattice_steps, nearest_distances


class NeighbourChoice(NamedTuple):
    """A neighbour graph, the rule that made it, and notes on anything that was guessed."""

    graph: Neighbours
    rule: str  # in words
    notes: tuple[str, ...] = ()


def lattice_of(positions: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """Return each site's column and row, or None unless both coordinates are evenly spaced."""
    steps = [lattice_steps(values) for values in positions]
    regular = [indices for indices in steps if indices is not None]
    return regular if len(regular) == 2 else None


def choose_neighbours(
    positions: Sequence[np.ndarray],
    geographic: bool,
    distance: float | None,
    lattice: str | None,
    cells: Sequence[np.ndarray] | None = None,
) -> NeighbourChoice:
    """Build a neighbour graph from sites' positions.

    Without a `distance`, sites on a lattice take its neighbours. For other sites the distance is
    1.5 times the 90% quantile of the distances to the nearest site.

    Parameters
    ----------
    positions
        The x and y coordinates, each of shape (site,).
    geographic
        Whether those are longitudes and latitudes, so that distances are in km.
    distance
        The option `neighbour_distance`.
    lattice
        The option `lattice`. With "rook", cells that share only a corner are not neighbours.
    cells
        Each site's row and column, if they are known.

    Returns
    -------
    NeighbourChoice
        The graph and its rule.

    Raises
    ------
    InputError
        If `lattice` is set but the sites are not on one, or no two sites are close enough.
    """
    if distance is None:
        cells = cells or lattice_of(positions)
        if cells:
            graph = Neighbours.on_lattice(cells[0], cells[1], diagonal=lattice != "rook")
            # Scattered sites with rounded positions lie on a fine lattice too.
            if graph.degrees.mean() >= 2 or (lattice and len(graph.pairs)):
                corner = "" if lattice == "rook" else " or corner"
                return NeighbourChoice(graph, f"cells that share a side{corner}")
        if lattice:
            raise InputError("lattice: the sites do not lie on one. Set `neighbour_distance`.")
    x, y = positions
    nearest = nearest_distances(x, y, geographic)
    units, notes = " km" if geographic else "", []
    if distance is None:
        distance = float(f"{1.5 * np.quantile(nearest, 0.9):.3g}")
        notes = [f"Sites within {distance:g}{units} are neighbours. Else set `neighbour_distance`."]
    graph = Neighbours.within(x, y, distance, geographic)
    if not len(graph.pairs):
        raise InputError(
            f"neighbour_distance: no two sites are within {distance:g}{units}. A site's "
            f"nearest is typically {np.median(nearest):.3g}{units} away. Raise or remove it."
        )
    return NeighbourChoice(graph, f"sites within {distance:g}{units}", tuple(notes))
