"""Rebuilds data/examples from the R package spData (CC0), which Debian ships as r-cran-spdata.

Usage: python scripts/new-york-example.py /usr/lib/R/site-library/spData
"""

import gzip
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import shapefile
import shapely

from envbayes.data.space.shapes import outlines, read_shapes

COLUMNS = {
    "AREAKEY": "tract",
    "Cases": "cases",
    "POP8": "population",
    "PCTOWNHOME": "owners",
    "PCTAGE65P": "over_65",
    "PEXPOSURE": "exposure",
}
TOLERANCE = 3e-4  # degrees, or about 30 m

source = Path(sys.argv[1]) / "shapes/NY8_utm18.shp"
folder = Path(__file__).parents[1] / "data/examples"
with shapefile.Reader(source) as reader:
    table = pd.DataFrame([record.as_dict() for record in reader.records()])[[*COLUMNS]]
    centres = shapely.centroid([shapely.geometry.shape(shape) for shape in reader.shapes()])
table[["x", "y"]] = shapely.get_coordinates(centres).round(1)
table.rename(columns=COLUMNS).to_csv(folder / "new_york.csv", index=False, float_format="%.8g")

features = []
for name, shape in outlines(read_shapes(source, "AREAKEY")).items():
    plain = shapely.transform(shape.simplify(TOLERANCE), lambda points: np.round(points, 5))
    geometry = shapely.geometry.mapping(plain)
    features.append({"type": "Feature", "properties": {"tract": name}, "geometry": geometry})
text = json.dumps({"type": "FeatureCollection", "features": features}, separators=(",", ":"))
(folder / "new_york.geojson.gz").write_bytes(gzip.compress(text.encode(), mtime=0))
