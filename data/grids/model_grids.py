"""A numerical model's output on any grid, WRF's included. It is read a few times at once."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path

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
    """A numerical model's output, whose fields are read only when they are needed.

    Parameters
    ----------
    parts
        Files or datasets on one grid, which together hold each time once.
    variables, speed, select
        See `read_model_grid`.

    Attributes
    ----------
    names
        The fields' names.
    times
        The sorted times, in UTC.
    axes
        `("lon", "lat")` or `("x", "y")`.
    positions
        The cells' coordinates on those axes, shape (2, row, column).
    units
        The first field's units.
    """

    def __init__(
        self,
        parts: Sequence[Path | xr.Dataset],
        variables: Sequence[str] = (),
        speed: Sequence[str] = (),
        select: Mapping[str, float | str] | None = None,
    ) -> None:
        self.parts, self.speed, self.select = parts, speed, select
        self.source = str(parts[0]) if isinstance(parts[0], Path) else "grid"
        places = []
        for number in range(len(parts)):
            with self._open(number) as dataset:
                if not number:
                    self._describe(dataset, variables)
                elif not np.allclose(self._positions(dataset)[1], self.positions, atol=1e-4):
                    raise InputError(f"{parts[number]}: is on another grid than {self.source}.")
                times = _times(dataset, self.dims[0], self.source)
            places.append(pd.DataFrame({"part": number, "step": range(len(times))}, times))
        self._places = pd.concat(places).sort_index(kind="stable")
        self.times = self._places.index.to_numpy("datetime64[s]")
        twice = self._places.index[self._places.index.duplicated()]
        if len(twice):
            raise InputError(
                f"{self.source}: has {listing(twice, 3)} twice. Keep one run for each."
            )

    def chunks(self, times: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Read the fields at some times, in chunks that fit in memory.

        Parameters
        ----------
        times
            The times to read, which must be among the grid's.

        Yields
        ------
        times : numpy.ndarray
            The chunk's times.
        values : numpy.ndarray
            Shape (field, time, cell), with NaN where a value is missing.

        Raises
        ------
        InputError
            If the grid lacks one of the times.
        """
        absent = times[~np.isin(times, self.times)]
        if len(absent):
            raise InputError(
                f"{self.source}: has nothing for {listing(absent, 3)}. It runs from "
                f"{self.times[0]} to {self.times[-1]}."
            )
        places, size = self._places.loc[times], max(CHUNK // self.positions[0].size, 1)
        for _, run in places.groupby(places.part.diff().ne(0).cumsum().to_numpy()):
            with self._open(run.part.iloc[0]) as dataset:
                for first in range(0, len(run), size):
                    chunk = run[first : first + size]
                    part = dataset.isel({self.dims[0]: chunk.step.to_numpy()})
                    fields = [self._field(part, name) for name in self.variables]
                    if self.speed:
                        fields.append(np.hypot(*(self._field(part, name) for name in self.speed)))
                    yield chunk.index.to_numpy("datetime64[s]"), np.array(fields)

    def static(self, name: str) -> np.ndarray | None:
        """Read a field that does not change, such as the terrain's height.

        Parameters
        ----------
        name
            The variable's name.

        Returns
        -------
        numpy.ndarray or None
            Shape (cell,), or None if the grid has no such field.
        """
        with self._open(0) as dataset:
            if name not in dataset.variables or not {*self.dims[1:]} <= {*dataset[name].dims}:
                return None
            return self._plane(dataset, name).ravel()

    def subset(self, times: np.ndarray, statics: Sequence[str]) -> xr.Dataset:
        """Load some times into memory.

        Parameters
        ----------
        times
            The times to load.
        statics
            The names of unchanging fields to include, if the grid has them.

        Returns
        -------
        xarray.Dataset
            The fields as (time, row, column), in a form that `as_model_grid` takes.
        """
        values = np.concatenate([part for _, part in self.chunks(times)], axis=1)
        values = values.reshape(*values.shape[:2], *self.positions[0].shape).astype(np.float32)
        plane = ("row", "column")
        fields: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
            name: (("time", *plane), field) for name, field in zip(self.names, values, strict=True)
        }
        for name in statics:
            static = self.static(name)
            if static is not None:
                fields[name] = plane, static.reshape(values.shape[2:])
        coords = {
            axis: (plane, position)
            for axis, position in zip(self.axes, self.positions, strict=True)
        }
        return xr.Dataset(fields, {"time": times, **coords}, {"units": self.units})

    def _open(self, number: int) -> xr.Dataset:
        part = self.parts[number]
        return open_netcdf(part) if isinstance(part, Path) else part.copy()

    def _describe(self, dataset: xr.Dataset, variables: Sequence[str]) -> None:
        """Set the fields' names, dimensions, units and positions from the first part."""
        if not (variables or self.speed):
            if {"U10", "V10"} <= dataset.keys():
                self.speed = "U10", "V10"
            else:
                timed = [str(name) for name, field in dataset.items() if field.ndim >= 3]
                if "row" not in dataset.dims and len(timed) != 1:
                    raise InputError(
                        f"{self.source}: set `variables` to some of {listing(timed, 20)}."
                    )
                variables = timed
        self.variables, self.names = variables, list(variables)
        if self.speed:
            self.names.append(SPEED)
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

    def _plane(self, dataset: xr.Dataset, name: Hashable) -> np.ndarray:
        first = dataset.variables[name].isel({self.dims[0]: 0}, missing_dims="ignore")
        return first.set_dims({dim: dataset.sizes[dim] for dim in self.dims[1:]}).to_numpy()

    def _positions(self, dataset: xr.Dataset) -> tuple[tuple[str, str], np.ndarray]:
        found = {
            WRF_AXES.get(str(name)) or axis_of(dataset[name]) or name: name
            for name, variable in dataset.variables.items()
            if variable.ndim and {*variable.dims} <= {*self.dims}
        }
        for axes in (("lon", "lat"), ("x", "y")):
            if {*axes} <= found.keys():
                return axes, np.array([self._plane(dataset, found[axis]) for axis in axes], float)
        raise InputError(f"{self.source}: has no positions. Add lon and lat, or x and y.")


def _times(dataset: xr.Dataset, dim: Hashable, source: str) -> np.ndarray:
    if "Times" not in dataset:
        # Times that are stored as fractions of a day miss the hour by a second or so.
        times = pd.DatetimeIndex(decode_time(dataset[dim], xr.Dataset(), source))
        return times.round("min").to_numpy("datetime64[s]")
    texts = [
        "".join(np.ravel(characters).astype(str)) for characters in dataset["Times"].to_numpy()
    ]
    try:
        return np.array([text.replace("_", "T", 1).replace("_", ":") for text in texts], "M8[s]")
    except ValueError:
        raise InputError(f"{source}: its `Times` are not as in 2016-01-01_00:00:00.") from None


def read_model_grid(
    file: str | Path | Sequence[str | Path],
    variables: Sequence[str] | str | None = None,
    *,
    speed: Sequence[str] | None = None,
    select: Mapping[str, float | str] | None = None,
) -> ModelGrid:
    """Open a numerical model's output, in CF's or WRF's layout, without loading its fields.

    Parameters
    ----------
    file
        One or more NetCDF files on the same grid.
    variables
        The fields to use. With neither this nor `speed`, that is the speed of WRF's U10 and V10, or
        else the file's only field.
    speed
        The names of two components, whose magnitude becomes the field "speed".
    select
        The level to take from each further dimension.

    Returns
    -------
    ModelGrid
        The grid, which reads its fields on demand.

    Raises
    ------
    InputError
        If a field or the positions cannot be found, the grids differ, or a time is repeated.

    Examples
    --------
    >>> grid = eb.read_model_grid(["wrfout_2016-01.nc", "wrfout_2016-02.nc"], speed=["U10", "V10"])
    >>> grid.names
    ['speed']
    """
    paths = [*map(Path, [file] if isinstance(file, str | Path) else file)]
    names = [variables] if isinstance(variables, str) else variables
    return ModelGrid(paths, names or (), speed or (), select)


def as_model_grid(grid: ModelGrid | xr.Dataset | xr.DataArray) -> ModelGrid:
    """Wrap an xarray object as a `ModelGrid`, unless it already is one."""
    if isinstance(grid, ModelGrid):
        return grid
    if isinstance(grid, xr.DataArray):
        grid = grid.to_dataset(name=grid.name or "output")
    if not isinstance(grid, xr.Dataset):
        raise InputError("grid: give an xarray object, or what `read_model_grid` returns.")
    return ModelGrid([grid])
