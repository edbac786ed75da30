"""Reads vectors from whichever kind of file or object holds them."""

from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from pydantic import Field

from envbayes.data.core.errors import InputError
from envbayes.data.core.sources import File, TableFormat
from envbayes.data.grids.netcdf import is_netcdf, open_netcdf
from envbayes.data.readers.vectors.cf import from_dataset
from envbayes.data.readers.vectors.codar import from_codar, is_codar
from envbayes.data.readers.vectors.roles import COLUMNS, Roles
from envbayes.data.readers.vectors.table import from_table, standard
from envbayes.data.tables.cells import decode, read_bytes
from envbayes.data.tables.tables import Table, read_table


class VectorsSource(TableFormat, Roles):
    file: File = Field(examples=["currents.tuv"])
    """A table (CSV, Excel or Parquet), CF NetCDF or CODAR totals, relative to this spec."""

    def read(self) -> xr.Dataset:
        if is_netcdf(self.file):
            with open_netcdf(self.file) as dataset:
                return standard(from_dataset(dataset, self, self.missing, str(self.file)))
        if is_codar(content := read_bytes(self.file)):
            text = decode(self.file, content, self.encoding)
            return standard(from_codar(self.file, text, self, self.missing))
        expect = [getattr(self, role) or role for role in COLUMNS]
        file_format = self.model_dump(include=set(TableFormat.model_fields))
        return standard(from_table(read_table(self.file, expect, **file_format), self))


def read_vectors(file: str | Path, **settings: Any) -> xr.Dataset:
    """Read a map from a table, CF NetCDF or a CODAR .tuv file. Takes a spec's [data.vectors] keys.

    The result has, for each site in the file's order, `direction` (radians towards, clockwise from
    north) and `speed`, which are NaN where missing or flagged. A calm site has no direction.
    """
    return VectorsSource.parse({"file": file, **settings}, "read_vectors").read()


def as_vectors(vectors: Any, settings: dict[str, Any]) -> xr.Dataset:
    """The form that `read_vectors` gives, from that, a data frame, a table or a CF dataset."""
    roles = Roles.parse(settings, "vectors")
    if isinstance(vectors, xr.Dataset):
        if "n_flagged" not in vectors.attrs:
            return standard(from_dataset(vectors, roles, (), "vectors"))
        if settings:
            raise InputError(f"vectors: are read already. Give {[*settings]} to read_vectors.")
        return vectors
    if isinstance(vectors, pd.DataFrame):
        vectors = Table.from_frame(vectors, "vectors")
    if not isinstance(vectors, Table):
        raise InputError(
            f"vectors: is a {type(vectors).__name__}. Give a data frame or an xarray Dataset; "
            "envbayes.read_vectors reads a file."
        )
    return standard(from_table(vectors, roles))
