"""The [data.NAME] tables of a spec: where a file is, and how to read it."""

from pathlib import Path
from typing import Annotated, Any, Literal

import xarray as xr
from pydantic import AfterValidator, Field, ValidationInfo

from envbayes.data.counts import read_counts
from envbayes.data.errors import Problems
from envbayes.data.grids import read_grid
from envbayes.data.settings import Period, Settings


def _existing(file: Path, info: ValidationInfo) -> Path:
    path = (info.context or {}).get("folder", Path()) / file.expanduser()
    if not path.is_file():
        raise ValueError(f"there is no file {path}. Give its path, relative to the spec.")
    return path


File = Annotated[Path, AfterValidator(_existing)]


class Sources(Settings):
    """All of a model's data tables. Each field has a `read` method."""

    def read(self) -> dict[str, Any]:
        """The model constructor's data arguments."""
        data, problems = {}, Problems()
        for name, source in self:
            with problems.gather():
                data[name] = None if source is None else source.read()
        problems.raise_any()
        return data


class TableSource(Settings):
    file: File = Field(examples=["table.csv"])
    """CSV (plain or gzip), Excel or Parquet, relative to this spec."""
    sheet: str | None = Field(None, examples=["Sheet1"])
    """The Excel sheet, if more than one could be meant."""
    encoding: str | None = Field(None, examples=["cp1250"])
    """The text encoding, if it is not UTF-8, UTF-16 or Windows-1252."""
    delimiter: str | None = Field(None, min_length=1, max_length=1, examples=[";"])
    """The character between cells, if it is not a comma, semicolon, tab or bar."""
    decimal: Literal[".", ","] | None = Field(None, examples=[","])
    """The decimal mark, if the file leaves it in doubt."""
    missing: tuple[float | str, ...] = Field((), examples=[[-999]])
    """Codes for a missing value, beside blank, NA and the like."""


class CountsSource(TableSource):
    site: str | None = Field(None, examples=["site"], json_schema_extra={"usual": True})
    """The column of site ids. Leave it out if each site has its own column."""
    time: str | None = Field(None, examples=["year"], json_schema_extra={"usual": True})
    """The column of years. Leave it out if each year has its own column."""
    count: str | None = Field(None, examples=["count"], json_schema_extra={"usual": True})
    """The column of counts, blank where there was no survey. Leave it out for a wide table."""
    lon: str | None = Field(None, examples=["lon"])
    """The column of longitudes, for maps."""
    lat: str | None = Field(None, examples=["lat"])
    """The column of latitudes, for maps."""

    def read(self) -> xr.DataArray:
        return read_counts(**self.model_dump())


class Region(Settings):
    lon: tuple[float, float] | None = None
    lat: tuple[float, float] | None = None


class GridSource(Settings):
    file: File = Field(examples=["field.nc"])
    """CF NetCDF, relative to this spec."""
    variable: str | None = Field(None, examples=["sst"])
    """The variable to read, if the file holds more than one field."""
    period: Period | None = Field(None, examples=[["1965-01", "2014-10"]])
    """The first and last month to read."""
    region: Region | None = Field(None, examples=[{"lon": [124, -70], "lat": [-30, 60]}])
    """West to east, and south to north, in either longitude convention."""
    select: dict[str, float | str] | None = Field(None, examples=[{"depth": 5}])
    """The level to take from any further dimension."""
    mask: str | None = Field(None, examples=["lsmask"])
    """A land-sea mask variable, if unwanted cells are not already missing."""
    mask_keep: float | None = Field(None, examples=[1])
    """The mask's value in the cells to keep."""
    mask_file: File | None = Field(None, examples=["lsmask.nc"])
    """The mask's file, if it has its own."""
    missing: tuple[float, ...] = Field((), examples=[[-999]])
    """Codes for a missing value that the file does not declare."""

    def read(self) -> xr.DataArray:
        return read_grid(**self.model_dump(exclude_none=True))
