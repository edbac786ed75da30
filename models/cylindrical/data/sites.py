"""A map as the samplers take it: its sites in a fixed order, their neighbours and their vectors."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from envbayes.data.core.errors import InputError, Problems
from envbayes.data.readers.vectors import as_vectors
from envbayes.data.space.edges import as_edges, by_id, numbered
from envbayes.data.space.neighbour_rules import choose_neighbours
from envbayes.data.space.neighbours import Neighbours
from envbayes.inference.core.declarations import Labelled, ModelData
from envbayes.models.cylindrical.data import rounding
from envbayes.models.cylindrical.data.emission import CylindricalEmission
from envbayes.models.cylindrical.options import CylindricalOptions

MAX_SITES = 2_000_000
BYTES_PER_SITE = 4000
MIN_VECTORS = 5


@dataclass(frozen=True, eq=False, kw_only=True)
class CylindricalData(ModelData):
    """One map. Its sites are sorted by position, so that a file's order changes no result.

    Attributes
    ----------
    vectors
        What `read_vectors` gives, with the sites sorted.
    in_file_order
        The index that takes an array over the sorted sites back to the user's order.
    axes
        The names of the positions: ("lon", "lat"), ("x", "y"), or none.
    emission
        The directions and speeds as they are fitted, with their density.
    neighbours, rule
        The graph of the sorted sites, and how it was chosen, in words.
    """

    vectors: xr.Dataset
    in_file_order: np.ndarray
    axes: tuple[str, ...]
    emission: CylindricalEmission
    neighbours: Neighbours
    rule: str

    @property
    def ids(self) -> np.ndarray:
        """(n_sites,): the sites' ids."""
        return self.vectors["site"].to_numpy()

    @property
    def positions(self) -> list[np.ndarray]:
        """The sites' coordinates along each of `axes`."""
        return [self.vectors[name].to_numpy() for name in self.axes]

    @property
    def geographic(self) -> bool:
        """Whether the positions are longitudes and latitudes."""
        return "lon" in self.axes

    @property
    def units(self) -> str:
        """The speeds' units, which may be empty."""
        return self.vectors.attrs["units"]

    def counts(self) -> dict[str, int]:
        """The numbers of sites of each kind, of pairs and of islands, as results.json has them."""
        return {
            "n_sites": len(self.ids),
            "n_calm": int(self.emission.is_calm.sum()),
            "n_missing": int((~self.emission.observed).sum()),
            "n_partial": int(self.emission.partial.sum()),
            "n_flagged": int(self.vectors.attrs["n_flagged"]),
            "n_pairs": len(self.neighbours.pairs),
            "n_islands": self.neighbours.n_islands,
        }


def convert_inputs(inputs: dict[str, Any], columns: dict[str, Any]) -> dict[str, Any]:
    """The `vectors` as `read_vectors` gives them, and any `neighbours` as pairs of their ids."""
    problems = Problems()
    pairs = None
    with problems.gather():
        vectors = as_vectors(inputs["vectors"], columns)
    with problems.gather():
        if inputs["neighbours"] is not None:
            pairs = as_edges(inputs["neighbours"], "neighbours")
    problems.raise_any()
    if pairs is not None:
        pairs = by_id(pairs, vectors["site"].to_numpy())
    return {"vectors": vectors, "neighbours": pairs}


def build_data(
    vectors: xr.Dataset,
    pairs: xr.DataArray | None,
    options: CylindricalOptions,
    spread_speeds: bool = True,
) -> CylindricalData:
    """Sort and check the output of `convert_inputs`, and find each site's neighbours.

    Without `spread_speeds`, rounded speeds and components are taken as exact, as in old fits.
    """
    n_sites = vectors.sizes["site"]
    if n_sites > MAX_SITES:
        raise InputError(
            f"vectors: {n_sites:,} sites would need {n_sites * BYTES_PER_SITE / 1e9:.0f} GB. Crop "
            f"or thin the map to {MAX_SITES:,}."
        )
    arrays: dict[str, Labelled] = {"vectors": vectors}
    if pairs is not None:
        arrays["neighbours"] = pairs

    axes = _position_names(vectors)
    order = np.lexsort([vectors[name].to_numpy() for name in axes or ("site",)])
    vectors = vectors.isel(site=order)
    notes: list[str] = json.loads(vectors.attrs["notes"])
    emission = _build_emission(vectors, options, spread_speeds, notes)
    neighbours, rule = _find_neighbours(vectors, pairs, options, notes)
    n_isolated = int((neighbours.degrees == 0).sum())
    if n_isolated:
        notes.append(f"Sites with no neighbour: {n_isolated:,}. Only their own vector counts.")
    return CylindricalData(
        arrays=arrays,
        notes=tuple(notes),
        vectors=vectors,
        in_file_order=np.argsort(order),
        axes=axes,
        emission=emission,
        neighbours=neighbours,
        rule=rule,
    )


def _position_names(vectors: xr.Dataset) -> tuple[str, ...]:
    for names in (("lon", "lat"), ("x", "y")):
        if names[0] in vectors.coords:
            return names
    return ()


def _build_emission(
    vectors: xr.Dataset, options: CylindricalOptions, spread_speeds: bool, notes: list[str]
) -> CylindricalEmission:
    """The checked directions and speeds. It adds to `notes`."""
    direction = vectors["direction"].to_numpy()
    speed = vectors["speed"].to_numpy()
    calm = options.calm or speed[speed > 0].min(initial=np.inf) / 2
    complete = np.isfinite(direction) & (speed >= calm)
    if complete.sum() < MIN_VECTORS:
        raise InputError(
            f"vectors: {complete.sum()} sites have a direction and a speed that is not calm. Give "
            f"at least {MIN_VECTORS}, and check `calm` and any flags."
        )
    measured = {"direction": np.exp(1j * direction[complete]), "speed": speed[complete]}
    for name, values in measured.items():
        if np.allclose(values, values[0], rtol=1e-9, atol=0):
            raise InputError(f"vectors: all have the same {name}. Check that column.")

    direction = rounding.spread_directions(direction, notes)
    if spread_speeds:
        direction, speed = rounding.spread_speeds(direction, speed, calm, notes)

    emission = CylindricalEmission(direction, speed, calm, options.families)
    for selected, kind, treatment in (
        (emission.is_calm, "Calm sites", f"Their speeds count as below {calm:.3g}."),
        (~emission.observed, "Sites with no vector", "Their class comes from their neighbours."),
        (emission.partial, "Sites with only a direction or only a speed", "That one is used."),
    ):
        if selected.any():
            notes.append(f"{kind}: {selected.sum():,}. {treatment}")
    return emission


def _find_neighbours(
    vectors: xr.Dataset, pairs: xr.DataArray | None, options: CylindricalOptions, notes: list[str]
) -> tuple[Neighbours, str]:
    """The graph, and its rule in words. It adds to `notes`."""
    distance, lattice = options.neighbour_distance, options.lattice
    if pairs is not None:
        if distance or lattice:
            raise InputError("give `neighbours`, `neighbour_distance` or `lattice`, but only one.")
        if not pairs.size:
            raise InputError("neighbours: lists no pair. Give at least one.")
        return numbered(pairs, vectors["site"].to_numpy(), "neighbours"), "the listed pairs"
    axes = _position_names(vectors)
    if not axes:
        raise InputError(
            "vectors: has no positions. Name lon and lat or x and y, or give `neighbours`."
        )
    positions = [vectors[name].to_numpy() for name in axes]
    cells = None
    if "row" in vectors.coords:
        cells = [vectors[name].to_numpy() for name in ("row", "column")]
    choice = choose_neighbours(positions, "lon" in axes, distance, lattice, cells)
    notes.extend(choice.notes)
    return choice.graph, choice.rule
