"""Everything that the graph and the results read of the data, as one frozen value."""

from dataclasses import dataclass
from typing import NamedTuple

import xarray as xr

from envbayes.data.core.errors import InputError
from envbayes.inference.core.declarations import ModelData
from envbayes.models.colocation.data.bands import Bands, sum_bands
from envbayes.models.colocation.data.effects import Effects
from envbayes.models.colocation.data.pairs import Pairs
from envbayes.models.colocation.options import ColocationOptions

MAX_STATIONS = 60


class Layout(NamedTuple):
    """What the hierarchical model needs, and the RMSE does not."""

    bands: Bands
    effects: Effects


@dataclass(frozen=True, eq=False, kw_only=True)
class ColocationData(ModelData):
    """The checked data of `Colocation`.

    Attributes
    ----------
    pairs
        The matched values, cut into zones.
    units
        Their units, or "" if those are not known.
    quantity
        What the lidar files measured, or None for a table that was matched elsewhere.
    layout
        None if only the RMSE is wanted.
    """

    pairs: Pairs
    units: str
    quantity: str | None
    layout: Layout | None

    @property
    def bands(self) -> Bands:
        """The sufficient statistics of the differences."""
        return self._required_layout().bands

    @property
    def effects(self) -> Effects:
        """The layout of the model's effects."""
        return self._required_layout().effects

    def _required_layout(self) -> Layout:
        if self.layout is None:
            raise InputError('the RMSE alone has no model. Set method = "bayes".')
        return self.layout


def build_data(table: xr.Dataset, options: ColocationOptions, with_model: bool) -> ColocationData:
    """Cut the table from `as_pairs` into zones and, if `with_model`, lay out the model too."""
    pairs = Pairs(table, options.zones)
    notes = list(pairs.notes)
    layout = None
    if with_model:
        if len(pairs.stations) > MAX_STATIONS:
            raise InputError(
                f"pairs: has {len(pairs.stations):,} stations, and the model takes {MAX_STATIONS}. "
                'Fit them by region, or set method = "rmse".'
            )
        layout = Layout(sum_bands(pairs), Effects(pairs))
        if layout.bands.n_unused:
            notes.append(
                f"{layout.bands.n_unused:,} of {len(pairs.rows):,} rows are at levels or lengths "
                "that much of their profile lacks. The RMSE counts them, but the model does not."
            )
        if layout.bands.is_exact.any():
            notes.append(
                f"In {layout.bands.is_exact.any(axis=1).sum():,} zones of profiles, the two "
                "instruments agree exactly at some length, as where both report clear air. The "
                "model takes those as having no mismatch, and fits the rest."
            )
    return ColocationData(
        arrays={"pairs": table},
        notes=tuple(notes),
        pairs=pairs,
        units=options.units or table.attrs.get("units", ""),
        quantity=table.attrs.get("quantity"),
        layout=layout,
    )
