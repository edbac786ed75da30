"""Chooses neighbours from positions: a lattice's where there is one, or else a distance band's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from envbayes.data.core.errors import InputError
from envbayes.data.space.neighbours import Neighbours, lattice_steps, nearest_distances


class Chosen(NamedTuple):
    graph: Neighbours
    rule: str  # in words
    notes: tuple[str, ...] = ()


def lattice_of(positions: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """Each site's column and row, if both coordinates are evenly spaced."""
    steps = [one for values in positions if (one := lattice_steps(values)) is not None]
    return steps if len(steps) == 2 else None


def choose_neighbours(
    positions: Sequence[np.ndarray],
    geographic: bool,
    distance: float | None,
    lattice: str | None,
    cells: Sequence[np.ndarray] | None = None,
) -> Chosen:
    """Under the options `neighbour_distance` and `lattice`. `cells` are known rows and columns."""
    if distance is None:
        if cells := cells or lattice_of(positions):
            graph = Neighbours.on_lattice(cells[0], cells[1], diagonal=lattice != "rook")
            # Scattered sites with rounded positions lie on a fine lattice too.
            if graph.degrees.mean() >= 2 or (lattice and len(graph.pairs)):
                corner = "" if lattice == "rook" else " or corner"
                return Chosen(graph, f"cells that share a side{corner}")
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
    return Chosen(graph, f"sites within {distance:g}{units}", tuple(notes))
