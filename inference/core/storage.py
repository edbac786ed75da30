"""Saved fits: one NetCDF file, with no pickles. docs/saved-fits.md describes the format."""

from __future__ import annotations

import json
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from envbayes.data.core.errors import InputError
from envbayes.data.core.limits import check_size
from envbayes.data.grids.netcdf import check_layout
from envbayes.inference.core.priors import dump_prior
from envbayes.inference.jobs.staging import staged

if TYPE_CHECKING:
    from envbayes.inference.core.fit import Fit
    from envbayes.inference.core.legacy import Model

FORMAT_VERSION = 4  # each format only adds to the one before, so none needs a migration
PLACES = {"executor", "store"}  # a file from elsewhere must not choose where later work goes
MAX_BYTES = 32_000_000_000
INPUT = "input_"
PREPARED = "prepared"


def save(fit: Fit, path: Path) -> None:
    model = fit.model
    groups = {name: node.to_dataset() for name, node in fit.idata.children.items()}
    groups[PREPARED] = model.prepared
    for name, data in model.data.items():
        if isinstance(data, xr.DataArray):
            data = data.to_dataset(name=name).assign_attrs(array_name=str(data.name or ""))
        groups[INPUT + name] = data
    tree = xr.DataTree.from_dict({name: group.drop_encoding() for name, group in groups.items()})
    priors = model.given_priors | model.priors  # the options may have no use for a given one
    tree.attrs = {
        "envbayes_format": FORMAT_VERSION,
        "envbayes_version": version("envbayes"),
        "model": model.name,
        "options": model.options.model_dump_json(),
        "priors": json.dumps({name: dump_prior(prior) for name, prior in priors.items()}),
        "given_priors": json.dumps(list(model.given_priors)),
        "sampler": fit.sampler.model_dump_json(exclude=PLACES),
        "total_seconds": fit.total_seconds,
    }
    encoding = {
        f"/{name}": {
            key: {"zlib": True, "complevel": 1}
            for key, values in group.data_vars.items()
            if values.size > 1000 and values.dtype.kind in "iuf"
        }
        for name, group in groups.items()
    }
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a file name, such as {path / 'fit.nc'}.")
    with staged(path.parent) as scratch:
        tree.to_netcdf(scratch / path.name, engine="netcdf4", encoding=encoding)


def load(path: Path, model_class: Callable[[str], type[Model]]) -> Fit:
    tree = _open(path)
    attrs = tree.attrs
    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    try:
        arguments: dict[str, Any] = json.loads(attrs["options"])
        for key in [key for key in groups if key.startswith(INPUT)]:
            name, group = key.removeprefix(INPUT), groups.pop(key)
            arguments[name] = group
            if "array_name" in group.attrs:
                arguments[name] = group[name].rename(group.attrs["array_name"] or None)
        # Saved priors and bases win over what this release would choose or compute.
        model = model_class(attrs["model"])(**arguments, priors=json.loads(attrs["priors"]))
        model.prepared = groups.pop(PREPARED)  # first, as default priors may be scaled by it
        priors = model.given_priors | model.priors
        model.given_priors = {key: priors[key] for key in json.loads(attrs["given_priors"])}
        saved = {key: one for key, one in json.loads(attrs["sampler"]).items() if key not in PLACES}
        sampler = model.sampler_class.parse(saved, "sampler")
        fit = model.fit_class(model, xr.DataTree.from_dict(groups), sampler)
        fit.total_seconds = float(attrs["total_seconds"])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: is damaged ({error}). Restore it, or fit again.") from error
    return fit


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
