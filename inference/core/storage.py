"""Saved fits: one NetCDF file, with no pickles. docs/saved-fits.md describes the format."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from envbayes.data.cf.files import check_layout
from envbayes.data.core.aliases import current_label
from envbayes.data.core.errors import InputError
from envbayes.data.core.limits import check_size
from envbayes.data.grids.checks import CHECKED
from envbayes.inference.core.declarations import Labelled
from envbayes.inference.core.prior_tables import dump_prior
from envbayes.inference.jobs.staging import staged

# Earlier formats differ in some names, which a model translates as it would a program's, and in
# the form of some models, which their `class_of_saved` or `restore` tells from the file's content.
FORMAT_VERSION = 13
LOCAL_SETTINGS = {"executor", "store"}  # a file from elsewhere must not choose where work goes
MAX_BYTES = 32_000_000_000
MIN_COMPRESSED = 1000  # values in an array
INPUT = "input_"
PREPARED = "prepared"


class SavedFit(NamedTuple):
    """What a file holds."""

    model: str
    inputs: dict[str, Labelled]
    options: dict[str, Any]
    priors: dict[str, Any]
    given_priors: dict[str, Any] | list[str]  # before format 10, only their names
    prepared: xr.Dataset
    idata: xr.DataTree
    sampler: dict[str, Any]
    total_seconds: float


def write(saved: SavedFit, path: Path) -> None:
    """Write a fit's file, replacing an earlier one only once the new one is complete."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a file name, such as {path / 'fit.nc'}.")
    groups = {name: node.to_dataset() for name, node in saved.idata.children.items()}
    groups[PREPARED] = saved.prepared
    for name, data in saved.inputs.items():
        if isinstance(data, xr.DataArray):
            data = data.to_dataset(name=name).assign_attrs(array_name=str(data.name or ""))
        groups[INPUT + name] = data
    tree = xr.DataTree.from_dict({name: group.drop_encoding() for name, group in groups.items()})
    tree.attrs = {
        "envbayes_format": FORMAT_VERSION,
        "envbayes_version": version("envbayes"),
        "model": saved.model,
        "options": json.dumps(saved.options),
        "priors": json.dumps(dump_prior(saved.priors)),
        "given_priors": json.dumps(dump_prior(saved.given_priors)),
        "sampler": json.dumps(saved.sampler),
        "total_seconds": saved.total_seconds,
    }
    encoding = {
        f"/{name}": {
            key: {"zlib": True, "complevel": 1}
            for key, values in group.data_vars.items()
            if _is_worth_compressing(values)
        }
        for name, group in groups.items()
    }
    with staged(path.parent) as scratch:
        tree.to_netcdf(scratch / path.name, engine="netcdf4", encoding=encoding)


def read(path: Path) -> SavedFit:
    """Read a fit's file, in this format or any earlier one."""
    tree = _open(path)
    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    with blaming(path):
        inputs: dict[str, Labelled] = {}
        for key in [key for key in groups if key.startswith(INPUT)]:
            name, group = key.removeprefix(INPUT), groups.pop(key)
            inputs[name] = group
            if "array_name" in group.attrs:
                inputs[name] = group[name].rename(group.attrs["array_name"] or None)
            # They stay as they were fitted, even if a later release would refuse or trim them.
            inputs[name].encoding[CHECKED] = True
        groups = {name: _with_current_labels(group) for name, group in groups.items()}
        prepared = groups.pop(PREPARED)
        sampler = dict(json.loads(tree.attrs["sampler"]))
        return SavedFit(
            model=tree.attrs["model"],
            inputs=inputs,
            options=json.loads(tree.attrs["options"]),
            priors=json.loads(tree.attrs["priors"]),
            given_priors=json.loads(tree.attrs["given_priors"]),
            prepared=prepared,
            idata=xr.DataTree.from_dict(groups),
            sampler={key: value for key, value in sampler.items() if key not in LOCAL_SETTINGS},
            total_seconds=float(tree.attrs["total_seconds"]),
        )


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Report a fault in a file's contents as damage to that file."""
    try:
        yield
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: is damaged ({error}). Restore it, or fit again.") from error


def _is_worth_compressing(values: xr.DataArray) -> bool:
    if values.dtype == np.float64 and "draw" in values.dims:
        return False  # their digits are random
    return values.size > MIN_COMPRESSED and values.dtype.kind in "iuf"


def _with_current_labels(group: xr.Dataset) -> xr.Dataset:
    """Before format 12, a formula's category 2 was labelled as 2.0."""
    for dim, index in group.indexes.items():
        if index.inferred_type == "string":
            labels = [current_label(label) for label in index]
            if labels != list(index):
                group = group.assign_coords({dim: labels})
    return group


def _open(path: Path) -> xr.DataTree:
    try:
        size = check_layout(path.resolve(strict=True))
        check_size(f"{path}: {{}} bytes", size, MAX_BYTES, 2, "Open it with ArviZ, in parts.")
        with xr.open_datatree(path.resolve(), engine="netcdf4") as tree:
            found = tree.attrs.get("envbayes_format")
            if found in range(1, FORMAT_VERSION + 1):
                return tree.load()
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"{path}: cannot be read as a saved fit ({error}).") from None
    if found is None:
        raise InputError(f"{path}: is not an envbayes fit. Give a file that `fit.save` wrote.")
    raise InputError(
        f"{path}: was saved in format {found} by envbayes {tree.attrs.get('envbayes_version')}, "
        f"but this release reads formats up to {FORMAT_VERSION}. Upgrade envbayes."
    )
