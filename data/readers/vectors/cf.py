"""Vectors from CF NetCDF: a grid, regular or not, or a list of points."""

import math
import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError, listing
from envbayes.data.core.limits import check_values
from envbayes.data.grids.netcdf import (
    UNDECLARED_FILL,
    axis_of,
    decode_time,
    pick_variable,
    select_levels,
)
from envbayes.data.readers.vectors.roles import COLUMNS, RawVectors, Roles
from envbayes.data.readers.vectors.table import flag_note
from envbayes.data.tables.tables import Table, as_numbers

# Each role is known by its standard name, or failing that by its variable's name.
NAMES = {
    "u": (r"\w*eastward_(wind|sea_water_velocity)\w*", "u|u10|uo|ewct"),
    "v": (r"\w*northward_(wind|sea_water_velocity)\w*", "v|v10|vo|nsct"),
    "direction": (r"\w+_(from|to)_direction|direction_of_sea_water_velocity", "direction"),
    "speed": (r"(wind|sea_water)_speed|\w+_significant_height", "speed"),
    "x": ("projection_x_coordinate", "x"),
    "y": ("projection_y_coordinate", "y"),
    "site": ("platform_name", "site"),
}
SUMMARY_FLAG = "primary|aggregate|overall|^qc_?flag$"
PASSING = r"(probably_)?good(_data|_value)?|pass(ed)?|ok|not_evaluated|no_qc(_performed)?"
SPEED_UNITS = {"": 1.0, "c": 0.01, "m": 0.001}  # by the metre's prefix


def from_dataset(
    dataset: xr.Dataset, roles: Roles, missing: Sequence[float | str], source: str
) -> RawVectors:
    """Extract one map of vectors from a CF dataset, leaving out empty and flagged cells.

    Parameters
    ----------
    dataset
        The open dataset.
    roles
        The user's settings. Other roles are found by their standard names.
    missing
        Codes for a missing value that the file does not declare.
    source
        What to call the data in messages.

    Returns
    -------
    RawVectors
        A row for each usable cell, with the units and conventions that the file states.
    """
    dataset = _selected(dataset, roles.select or {}, source)
    roles = roles.resolve(lambda role: _find(dataset, role, source), source, dataset.variables)
    if not (roles.lon or roles.x):
        raise InputError(f"{source}: say what it calls `lon` and `lat`, or `x` and `y`.")
    names = roles.names(COLUMNS)
    arrays = {role: pick_variable(dataset, name, source) for role, name in names.items()}
    measured = [role for role in ("u", "v", "direction", "speed") if role in names]
    place = [arrays[role] for role in ("lat", "lon", "y", "x") if role in names]
    dims = list(dict.fromkeys(dim for array in place for dim in array.dims))

    def flat(array: xr.DataArray) -> np.ndarray:
        return _on_map(array, {dim: dataset.sizes[dim] for dim in dims}, source)

    columns = {role: flat(array) for role, array in arrays.items() if role != "flag"}
    for role in measured:
        columns[role] = _without_fills(columns[role], arrays[role], missing)
    present = np.isfinite([columns[role] for role in measured]).any(axis=0)
    notes = []
    if not present.all():
        notes.append(f"Cells with no vector: {(~present).sum():,}. They are not sites.")
    kept = present.copy()
    for name, keep in _flags(dataset, roles, [arrays[role] for role in measured], source).items():
        values = flat(dataset[name])
        bad = kept & ~np.isin(values, keep)
        if bad.any():
            notes.append(
                flag_note(int(bad.sum()), name, np.unique(values[bad]).tolist(), "are left out")
            )
            kept &= ~bad
    if not kept.any():
        raise InputError(f"{source}: has no usable vector. {' '.join(notes)}")

    frame = pd.DataFrame({names[role]: values for role, values in columns.items()})[kept]
    units, factor = _units([arrays[role] for role in measured if role != "direction"], source)
    stated = {"units": units} | (_convention(arrays["direction"]) if roles.direction else {})
    stated = {key: getattr(roles, key) or value for key, value in stated.items()}
    raw = RawVectors(Table(frame, source), roles.model_copy(update=stated), notes=notes)
    raw.factor = 1.0 if roles.units else factor
    raw.n_left_out = int((present & ~kept).sum())
    if len(dims) == 2:
        rows, across = np.divmod(np.flatnonzero(kept), dataset.sizes[dims[1]])
        raw.cells = {"row": rows, "column": across}
    return raw


def _selected(dataset: xr.Dataset, select: Mapping[str, float | str], source: str) -> xr.Dataset:
    levels: dict[str, object] = dict(select)
    for dim, level in select.items():
        if dim in dataset.coords and axis_of(dataset[dim]) == "time" and isinstance(level, str):
            dataset = dataset.assign_coords({dim: decode_time(dataset[dim], xr.Dataset(), source)})
            try:
                levels[dim] = np.datetime64(level.removesuffix("Z"), "s")
            except ValueError:
                raise InputError(f'{source}: write the time as in "2022-02-21 12:00".') from None
    return select_levels(dataset, levels, source)


def _find(dataset: xr.Dataset, role: str, source: str) -> str | None:
    names = [str(name) for name in dataset.variables]
    if role in ("lon", "lat"):
        found = [name for name in names if axis_of(dataset[name]) == role]
        return min(found, key=lambda name: (dataset[name].ndim, len(name)), default=None)
    standard, short_name = NAMES[role]
    stated = {name: str(dataset[name].attrs.get("standard_name")) for name in names}
    found = [name for name in names if re.fullmatch(standard, stated[name])]
    if not found:
        found = [name for name in names if re.fullmatch(short_name, name, re.IGNORECASE)]
    if len(found) > 1:
        raise InputError(f"{source}: set `{role}` to one of {listing(found)}.")
    return found[0] if found else None


def _on_map(array: xr.DataArray, sizes: dict[Hashable, int], source: str) -> np.ndarray:
    others = [dim for dim in array.dims if dim not in sizes]
    for dim in others:
        if array.sizes[dim] > 1:
            level = array[dim].to_numpy()[0]
            if axis_of(array[dim]) == "time":
                level = f'"{decode_time(array[dim], xr.Dataset(), source)[0]}"'
            raise InputError(
                f"{source}: '{array.name}' has {array.sizes[dim]} values of '{dim}'. Pick one map, "
                f"as with `select = {{ {dim} = {level} }}`."
            )
    check_values(source, math.prod(sizes.values()))
    values = array.variable.squeeze(others).set_dims(sizes).to_numpy().ravel()
    return values.astype(str) if values.dtype.kind == "S" else values


def _without_fills(
    values: np.ndarray, array: xr.DataArray, missing: Sequence[float | str]
) -> np.ndarray:
    codes = as_numbers(missing)
    bad = ~(np.abs(values) < UNDECLARED_FILL) | np.isin(values, codes.astype(np.float32))
    bad |= np.isin(values, codes)
    ends = [array.attrs.get("valid_min", -np.inf), array.attrs.get("valid_max", np.inf)]
    limits = np.asarray(array.attrs.get("valid_range", ends))
    # CF gives the limits in packed units, but floats beside packed integers are meant unpacked.
    if limits.dtype.kind in "iu" or np.dtype(array.encoding.get("dtype", float)).kind == "f":
        scale, offset = array.encoding.get("scale_factor", 1), array.encoding.get("add_offset", 0)
        limits = limits * scale + offset
    low, high = np.sort(limits.astype(float))
    bad |= (values < low - 1e-6 * abs(low)) | (values > high + 1e-6 * abs(high))
    return np.where(bad, np.nan, values.astype(float))


def _flags(
    dataset: xr.Dataset, roles: Roles, measured: list[xr.DataArray], source: str
) -> dict[str, np.ndarray]:
    """The flags to obey, with their good values: the summary flag if there is one, or else all."""
    linked = [
        name for array in measured for name in array.attrs.get("ancillary_variables", "").split()
    ]
    flags = [str(name) for name, array in dataset.data_vars.items() if "flag_values" in array.attrs]
    summary = [name for name in flags if re.search(SUMMARY_FLAG, name, re.IGNORECASE)]
    chosen = [roles.flag] if roles.flag else summary or [name for name in flags if name in linked]
    if roles.flag_keep and not chosen:
        raise InputError(f"{source}: set `flag` to the variable that `flag_keep` is about.")
    found = {}
    for name in chosen:
        attrs = dataset[name].attrs
        values = re.findall(r"-?\d+", " ".join(map(str, np.ravel(attrs.get("flag_values", [])))))
        meanings = dict(zip(values, str(attrs.get("flag_meanings", "")).split(), strict=False))
        good = [value for value, text in meanings.items() if re.fullmatch(PASSING, text, re.I)]
        keep = roles.flag_keep or good
        if not keep:
            held = listing(f"{value} ({text})" for value, text in meanings.items())
            raise InputError(
                f"{source}: set `flag_keep` to the values of '{name}' at good vectors. It holds "
                f"{held or listing(np.unique(dataset[name]))}."
            )
        by_meaning = {text: value for value, text in meanings.items()}
        found[name] = as_numbers(by_meaning.get(str(code), code) for code in keep)
    return found


def _units(arrays: list[xr.DataArray], source: str) -> tuple[str, float]:
    """The label of the speeds once they are multiplied by the factor."""
    units = {str(array.attrs.get("units", "")).strip() for array in arrays}
    if len(units) > 1:
        raise InputError(f"{source}: u and v have the units {listing(units)}. Give them the same.")
    label = units.pop()
    if metric := re.fullmatch(r"([cm]?)m\s*(/\s*s(ec)?|[. ]\s*s(\*\*|\^)?-1)", label):
        return "m/s", SPEED_UNITS[metric[1]]
    return label, 1.0


def _convention(direction: xr.DataArray) -> dict[str, str | None]:
    standard, units = (str(direction.attrs.get(key, "")) for key in ("standard_name", "units"))
    convention = None
    if "_from_" in standard:
        convention = "from"
    elif standard.endswith(("_to_direction", "sea_water_velocity")):
        convention = "towards"
    return {
        "convention": convention,
        "angle_units": {"deg": "degrees", "rad": "radians"}.get(units[:3].casefold()),
    }
