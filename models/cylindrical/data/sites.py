"""A map as the samplers take it: its sites in a fixed order, their graph, and their data."""

import json

import numpy as np
import xarray as xr

from envbayes.data.core.errors import InputError
from envbayes.data.space.circular import TURN
from envbayes.data.space.edges import numbered
from envbayes.data.space.neighbour_rules import choose_neighbours
from envbayes.data.space.neighbours import Neighbours
from envbayes.models.cylindrical.data.emission import CylindricalEmission
from envbayes.models.cylindrical.options import CylindricalOptions

MAX_SITES = 2_000_000
BYTES_A_SITE = 4000
MIN_VECTORS = 5
COARSE_STEPS = (45, 30, 22.5, 15, 10, 5)  # degrees


class Sites:
    """`vectors` is sorted by position, so that a file's order changes no result.

    `in_file_order` takes an array over those sites back to the order that the user gave.
    """

    def __init__(
        self, vectors: xr.Dataset, edges: xr.DataArray | None, options: CylindricalOptions
    ) -> None:
        if (n := vectors.sizes["site"]) > MAX_SITES:
            raise InputError(
                f"vectors: {n:,} sites would need {n * BYTES_A_SITE / 1e9:.0f} GB. Crop or thin "
                f"the map to {MAX_SITES:,}."
            )
        self.geographic = "lon" in vectors.coords
        self.axes = (
            ("lon", "lat") if self.geographic else ("x", "y") if "x" in vectors.coords else ()
        )
        order = np.lexsort([vectors[name].to_numpy() for name in self.axes or ("site",)])
        self.vectors, self.in_file_order = vectors.isel(site=order), np.argsort(order)
        self.ids = self.vectors["site"].to_numpy()
        self.positions = [self.vectors[name].to_numpy() for name in self.axes]
        self.units: str = vectors.attrs["units"]
        self.notes: list[str] = json.loads(vectors.attrs["notes"])
        self.emission = self._emission(options)
        self.neighbours, self.rule = self._graph(edges, options)
        if alone := int((self.neighbours.degrees == 0).sum()):
            self.notes.append(f"Sites with no neighbour: {alone:,}. Only their own vector counts.")

    def counts(self) -> dict[str, int]:
        emission = self.emission
        return {
            "n_sites": len(self.ids),
            "n_calm": int(emission.is_calm.sum()),
            "n_missing": int((~emission.observed).sum()),
            "n_partial": int(emission.partial.sum()),
            "n_flagged": int(self.vectors.attrs["n_flagged"]),
            "n_pairs": len(self.neighbours.pairs),
            "n_islands": self.neighbours.n_islands,
        }

    def _emission(self, options: CylindricalOptions) -> CylindricalEmission:
        direction, speed = (self.vectors[name].to_numpy() for name in ("direction", "speed"))
        calm = options.calm or speed[speed > 0].min(initial=np.inf) / 2
        whole = np.isfinite(direction) & (speed >= calm)
        if whole.sum() < MIN_VECTORS:
            raise InputError(
                f"vectors: {whole.sum()} sites have a direction and a speed that is not calm. Give "
                f"at least {MIN_VECTORS}, and check `calm` and any flags."
            )
        for name, values in (("direction", np.exp(1j * direction[whole])), ("speed", speed[whole])):
            if np.allclose(values, values[0], rtol=1e-9, atol=0):
                raise InputError(f"vectors: all have the same {name}. Check that column.")
        emission = CylindricalEmission(self._untied(direction), speed, calm, options.families)
        for some, what in (
            (
                emission.is_calm,
                f"Calm sites: %s. Their speeds count as below {calm:.3g}.",
            ),
            (
                ~emission.observed,
                "Sites with no vector: %s. Their class comes from their neighbours.",
            ),
            (
                emission.partial,
                "Sites with only a direction or only a speed: %s. That one is used.",
            ),
        ):
            if some.any():
                self.notes.append(what % f"{some.sum():,}")
        return emission

    def _untied(self, direction: np.ndarray) -> np.ndarray:
        """A class could collapse onto one compass point, where its density has no bound."""
        known = np.rad2deg(direction[np.isfinite(direction)])
        for step in COARSE_STEPS:
            steps = (known - known[0]) / step
            if np.abs(steps - steps.round()).max() < 0.03:
                self.notes.append(
                    f"Directions are rounded to {step:g} degrees, so each is moved at random "
                    "within its sector."
                )
                shifts = np.random.default_rng(0).uniform(-step / 2, step / 2, len(direction))
                return (direction + np.deg2rad(shifts)) % TURN
        return direction

    def _graph(
        self, edges: xr.DataArray | None, options: CylindricalOptions
    ) -> tuple[Neighbours, str]:
        """The graph, and its rule in words."""
        distance, lattice = options.neighbour_distance, options.lattice
        if edges is not None:
            if distance or lattice:
                raise InputError("give `edges`, `neighbour_distance` or `lattice`, but only one.")
            if not edges.size:
                raise InputError("edges: lists no pair. Give at least one.")
            return numbered(edges, self.ids), "the listed pairs"
        if not self.axes:
            raise InputError(
                "vectors: has no positions. Name lon and lat or x and y, or give `edges`."
            )
        cells = None
        if "row" in self.vectors.coords:
            cells = [self.vectors[name].to_numpy() for name in ("row", "column")]
        chosen = choose_neighbours(self.positions, self.geographic, distance, lattice, cells)
        self.notes += chosen.notes
        return chosen.graph, chosen.rule
