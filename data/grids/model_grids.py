"""A numerical model's output on any grid, WRF's included. It is read a few times at once."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError, listing
from envbayes.data.grids.netcdf import (
    UNDECLARED_FILL,
    axis_of,
    decode_time,
    open_netcdf,
    pick_variable,
    select_levels,
)

CHUNK = 4_000_000  # numbers of one variable
WRF_AXES = {"XLONG": "lon", "XLAT": "lat"}
SPEED = "speed"


class ModelGrid:
    """`names` are the fields, `times` are in UTC, and `positions` has two (row, column) arrays.

    Its parts may be files or datasets, which follow each other in time.
    """

    def __init__(
        self,
        parts: Sequence[Path | xr.Dataset],
        variables: Sequence[str] = (),
        speed: Sequence[str] = (),
        select: dict[str, Any] | None = None,
    ) -> None:
        self.parts, self.speed, self.select = parts, speed, select
        self.source = str(parts[0]) if isinstance(parts[0], Path) else "grid"
        found = []
        for number in range(len(parts)):
            with self._open(number) as dataset:
                if not number:
                    self._describe(dataset, variables)
                elif not np.allclose(self._positions(dataset)[1], self.positions, atol=1e-4):
                    raise InputError(f"{parts[number]}: is on another grid than {self.source}.")
                times = _times(dataset, self.dims[0], self.source)
            found.append(pd.DataFrame({"part": number, "step": range(len(times))}, times))
        self._places = pd.concat(found).sort_index(kind="stable")
        self.times = self._places.index.to_numpy("datetime64[s]")
        if len(twice := self._places.index[self._places.index.duplicated()]):
            raise InputError(
                f"{self.source}: has {listing(twice, 3)} twice. Keep one run for each."
            )

    def chunks(self, times: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some of these times, and their (field, time, cell) values."""
        if len(absent := times[~np.isin(times, self.times)]):
            raise InputError(
                f"{self.source}: has nothing for {listing(absent, 3)}. It runs from "
                f"{self.times[0]} to {self.times[-1]}."
            )
        places, size = self._places.loc[times], max(CHUNK // self.positions[0].size, 1)
        for _, run in places.groupby(places.part.diff().ne(0).cumsum().to_numpy()):
            with self._open(run.part.iloc[0]) as dataset:
                for first in range(0, len(run), size):
                    some = run[first : first + size]
                    part = dataset.isel({self.dims[0]: some.step.to_numpy()})
                    fields = [self._field(part, name) for name in self.variables]
                    if self.speed:
                        fields.append(np.hypot(*(self._field(part, one) for one in self.speed)))
                    yield some.index.to_numpy("datetime64[s]"), np.array(fields)

    def static(self, name: str) -> np.ndarray | None:
        """A field that does not change, such as the terrain's height, if the grid has it."""
        with self._open(0) as dataset:
            if name not in dataset.variables or not {*self.dims[1:]} <= {*dataset[name].dims}:
                return None
            return self._plane(dataset, name).ravel()

    def subset(self, times: np.ndarray, statics: Sequence[str]) -> xr.Dataset:
        """In memory, in a form that this class reads again."""
        values = np.concatenate([part for _, part in self.chunks(times)], axis=1)
        values = values.reshape(*values.shape[:2], *self.positions[0].shape).astype(np.float32)
        plane = ("row", "column")
        fields = {
            name: (("time", *plane), one) for name, one in zip(self.names, values, strict=True)
        }
        for name in statics:
            if (one := self.static(name)) is not None:
                fields[name] = plane, one.reshape(values.shape[2:])  # type: ignore[assignment]
        coords = {axis: (plane, one) for axis, one in zip(self.axes, self.positions, strict=True)}
        return xr.Dataset(fields, {"time": times, **coords}, {"units": self.units})

    def _open(self, number: int) -> xr.Dataset:
        part = self.parts[number]
        return open_netcdf(part) if isinstance(part, Path) else part.copy()

    def _describe(self, dataset: xr.Dataset, variables: Sequence[str]) -> None:
        if not (variables or self.speed):
            if {"U10", "V10"} <= dataset.keys():
                self.speed = "U10", "V10"
            else:
                timed = [str(name) for name, one in dataset.items() if one.ndim >= 3]
                if "row" not in dataset.dims and len(timed) != 1:
                    raise InputError(
                        f"{self.source}: set `variables` to some of {listing(timed, 20)}."
                    )
                variables = timed
        self.variables, self.names = variables, [*variables, *[SPEED] * bool(self.speed)]
        fields = [self._variable(dataset, name) for name in (*variables, *self.speed)]
        timed = [
            str(dim) for dim in fields[0].dims if dim == "Time" or axis_of(dataset[dim]) == "time"
        ]
        self.dims = (*timed, *(dim for dim in fields[0].dims if dim not in timed))
        for field in fields:
            if len(timed) != 1 or field.ndim != 3 or {*field.dims} != {*self.dims}:
                raise InputError(
                    f"{self.source}: '{field.name}' has the dimensions {listing(field.dims)}. It "
                    "needs a time and the grid's two; pick a level of any other with `select`."
                )
        self.units = str(fields[0].attrs.get("units", dataset.attrs.get("units", "")))
        self.axes, self.positions = self._positions(dataset)

    def _variable(self, dataset: xr.Dataset, name: str) -> xr.DataArray:
        field = select_levels(pick_variable(dataset, name, self.source), self.select, self.source)
        spare = [dim for dim in field.dims[1:-2] if field.sizes[dim] == 1]
        return field.squeeze(spare, drop=True)

    def _field(self, dataset: xr.Dataset, name: str) -> np.ndarray:
        values = self._variable(dataset, name).transpose(*self.dims).to_numpy().astype(float)
        return np.where(abs(values) < UNDECLARED_FILL, values, np.nan).reshape(len(values), -1)

    def _plane(self, dataset: xr.Dataset, name: Any) -> np.ndarray:
        first = dataset.variables[name].isel({self.dims[0]: 0}, missing_dims="ignore")
        return first.set_dims({dim: dataset.sizes[dim] for dim in self.dims[1:]}).to_numpy()

    def _positions(self, dataset: xr.Dataset) -> tuple[tuple[str, str], np.ndarray]:
        found = {
            WRF_AXES.get(str(name)) or axis_of(dataset[name]) or name: name
            for name, one in dataset.variables.items()
            if one.ndim and {*one.dims} <= {*self.dims}
        }
        for axes in (("lon", "lat"), ("x", "y")):
            if {*axes} <= found.keys():
                return axes, np.array([self._plane(dataset, found[one]) for one in axes], float)
        raise InputError(f"{self.source}: has no positions. Add lon and lat, or x and y.")


def _times(dataset: xr.Dataset, dim: Any, source: str) -> np.ndarray:
    if "Times" not in dataset:
        # Times that are stored as fractions of a day miss the hour by a second or so.
        times = pd.DatetimeIndex(decode_time(dataset[dim], xr.Dataset(), source))
        return times.round("min").to_numpy("datetime64[s]")
    texts = ["".join(np.ravel(one).astype(str)) for one in dataset["Times"].to_numpy()]
    try:
        return np.array([text.replace("_", "T", 1).replace("_", ":") for text in texts], "M8[s]")
    except ValueError:
        raise InputError(f"{source}: its `Times` are not as in 2016-01-01_00:00:00.") from None


def read_model_grid(
    file: str | Path | Sequence[str | Path],
    variables: Sequence[str] | str | None = None,
    *,
    speed: Sequence[str] | None = None,
    select: dict[str, Any] | None = None,
) -> ModelGrid:
    """Open one or more NetCDF files of a model's output, without loading their fields.

    `speed` names two components, whose length becomes the field "speed". With neither it nor
    `variables`, that is WRF's U10 and V10, or else the file's only field.
    """
    paths = [*map(Path, [file] if isinstance(file, str | Path) else file)]
    names = [variables] if isinstance(variables, str) else variables
    return ModelGrid(paths, names or (), speed or (), select)


def as_model_grid(given: Any) -> ModelGrid:
    if isinstance(given, xr.DataArray):
        given = given.to_dataset(name=given.name or "output")
    if not isinstance(given, ModelGrid | xr.Dataset):
        raise InputError("grid: give an xarray object, or what `read_model_grid` returns.")
    return given if isinstance(given, ModelGrid) else ModelGrid([given])
