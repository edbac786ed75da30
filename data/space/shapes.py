"""Areas' outlines, from GeoJSON or a shapefile. Invalid polygons are repaired."""

import io
import json
import struct
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapefile
import shapely
import xarray as xr
from shapely.errors import ShapelyError

from envbayes.data.core.errors import InputError, listing, suggest
from envbayes.data.core.limits import check_archive
from envbayes.data.tables.cells import as_text, decode, header_key, read_bytes

type Record = tuple[Mapping[str, Any], Any]  # a feature's properties, and its geometry

SHAPEFILE, ZIP = b"\x00\x00\x27\x0a", b"PK\x03\x04"
LEVELS = ("ring", "polygon", "area")  # each one's offsets into the one before


def read_shapes(file: str | Path, area: str = "area") -> xr.Dataset:
    """Read GeoJSON (plain or gzip) or a shapefile (plain or zipped). `area` is the field of ids.

    A projection that the file declares is turned into longitudes and latitudes.
    """
    path = Path(file)
    content = read_bytes(path)
    if content.startswith((SHAPEFILE, ZIP)):
        records, projection = _shapefile(path, content.startswith(ZIP))
    else:
        records, projection = _geojson(path, decode(path, content, None))
    return _collect(str(path), records, area, projection)


def as_shapes(shapes: Any, area: str) -> xr.Dataset:
    """From what `read_shapes` gives, a GeoJSON mapping, or a GeoDataFrame with ids in `area`."""
    if isinstance(shapes, xr.Dataset) and "points" in shapes:
        return shapes
    projection = getattr(shapes, "crs", None)
    records, declared = _features("shapes", getattr(shapes, "__geo_interface__", shapes))
    return _collect("shapes", records, area, projection or declared)


def outlines(shapes: xr.Dataset) -> pd.Series:
    """Each area's MultiPolygon, by id."""
    offsets = tuple(shapes[f"{level}_offsets"].to_numpy() for level in LEVELS)
    kind = shapely.GeometryType.MULTIPOLYGON
    return pd.Series(
        shapely.from_ragged_array(kind, shapes["points"].values, offsets), shapes["id"].values
    )


def _geojson(path: Path, text: str) -> tuple[list[Record], Any]:
    try:
        return _features(str(path), json.loads(text))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(
            f"{path}: is neither GeoJSON nor a shapefile ({error}). Export it again."
        ) from None


def _features(source: str, document: Any) -> tuple[list[Record], Any]:
    try:
        records: list[Record] = [
            ({"id": one.get("id")} | (one.get("properties") or {}), one["geometry"])
            for one in document["features"]
        ]
        return records, (document.get("crs") or {}).get("properties", {}).get("name")
    except (KeyError, TypeError, AttributeError):
        raise InputError(
            f"{source}: is not a GeoJSON FeatureCollection. Export it as one."
        ) from None


def _shapefile(path: Path, zipped: bool) -> tuple[list[Record], Any]:
    try:
        parts = _parts(path, zipped)
        encoding = parts.get("cpg", b"").decode().strip() or "utf-8"
        files: Any = {kind: io.BytesIO(parts[kind]) for kind in ("shp", "dbf")}
        encoding = f"cp{encoding}" if encoding.isdecimal() else encoding
        with shapefile.Reader(**files, encoding=encoding, encodingErrors="replace") as reader:
            records = [
                (one.record.as_dict(), one.shape.__geo_interface__ if one.shape.points else None)
                for one in reader.iterShapeRecords()
            ]
    except KeyError as error:
        raise InputError(f"{path}: lacks its .{error.args[0]} file. Keep them together.") from None
    except InputError:
        raise
    except (
        shapefile.ShapefileException,
        zipfile.BadZipFile,
        struct.error,
        LookupError,
        ValueError,
    ) as error:
        raise InputError(f"{path}: is a damaged shapefile ({error}). Export it again.") from None
    return records, parts.get("prj", b"").decode(errors="replace").strip() or None


def _parts(path: Path, zipped: bool) -> dict[str, bytes]:
    """The content of a shapefile's files, by their endings."""
    if not zipped:
        beside = (one for one in path.parent.iterdir() if one.stem == path.stem and _is_part(one))
        return {one.suffix[1:].lower(): read_bytes(one) for one in beside}
    check_archive(path, content := read_bytes(path))
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [one for one in archive.namelist() if _is_part(Path(one))]
        if len(maps := [one for one in names if one.lower().endswith(".shp")]) > 1:
            raise InputError(
                f"{path}: holds several maps ({listing(maps)}). Unpack the one to use."
            )
        return {Path(one).suffix[1:].lower(): archive.read(one) for one in names}


def _is_part(path: Path) -> bool:
    return path.suffix.lower() in (".shp", ".dbf", ".prj", ".cpg") and not path.name.startswith(
        "._"
    )


def _collect(source: str, records: list[Record], area: str, projection: Any) -> xr.Dataset:
    fields = {header_key(name): name for properties, _ in records for name in properties}
    if header_key(area) not in fields:
        raise InputError(f"{source}: has no field '{area}'. {suggest(area, fields.values())}")
    pieces: dict[str, list[Any]] = {}
    repaired = []
    for number, (properties, geometry) in enumerate(records, 1):
        name = as_text(properties.get(area, properties.get(fields[header_key(area)])))
        try:
            shape = shapely.force_2d(shapely.geometry.shape(geometry))
        except (ShapelyError, AttributeError, KeyError, TypeError, ValueError, IndexError):
            shape = shapely.Polygon()
        if not shape.is_valid:
            repaired.append(name)
            shape = shapely.make_valid(shape, method="structure", keep_collapsed=False)
        if not (name and shape.area > 0):
            lack = f"({name}) has no polygon" if name else f"has no '{area}'"
            raise InputError(f"{source}: feature {number} {lack}. Give it one, or remove it.")
        pieces.setdefault(name, []).extend(polygons_of(shape))
    _, points, offsets = shapely.to_ragged_array([*map(shapely.MultiPolygon, pieces.values())])
    if projection:
        points = _in_degrees(source, points, projection)
    variables: dict[str, Any] = {
        f"{level}_offsets": (f"{level}_edge", one)
        for level, one in zip(LEVELS, offsets, strict=True)
    }
    variables |= {"points": (("point", "axis"), points), "id": ("area", np.array([*pieces]))}
    geographic = bool((np.abs(points) <= (360, 90)).all())
    return xr.Dataset(
        variables, attrs={"geographic": int(geographic), "repaired": listing(repaired)}
    )


def polygons_of(shape: Any) -> list[Any]:
    return [one for one in shapely.get_parts(shapely.get_parts(shape)) if one.area > 0]


def _in_degrees(source: str, points: np.ndarray, projection: Any) -> np.ndarray:
    try:
        transformer = pyproj.Transformer.from_crs(projection, "EPSG:4326", always_xy=True)
        return np.column_stack(transformer.transform(points[:, 0], points[:, 1], errcheck=True))
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"{source}: its projection cannot be used ({error}). Correct or remove it."
        ) from None
