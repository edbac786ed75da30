"""The clusters as GeoJSON."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely

from envbayes.data.space.geojson import points_geometry, union_geometry
from envbayes.models.clusters.data.inputs import ClustersData
from envbayes.models.clusters.data.windows import Cylinder


def feature_collection(
    data: ClustersData, cylinders: Sequence[Cylinder], clusters: pd.DataFrame
) -> dict[str, Any]:
    """Each cluster's row, with its outline or else its areas' positions.

    GeoJSON holds only degrees. So a planar cluster has no geometry, and is kept as the text `wkt`.
    """
    rows = json.loads(clusters.reset_index().to_json(orient="records", double_precision=15))
    features = []
    for row, (members, _, _) in zip(rows, cylinders, strict=True):
        row["areas"] = data.areas.ids[members].tolist()
        positions = [axis[members] for axis in data.areas.positions]
        geometry = None
        if data.outlines is not None and data.outlines_in_degrees:
            geometry = union_geometry(data.outlines[members])
        elif data.areas.geographic:
            geometry = points_geometry(*positions)
        elif data.outlines is not None:
            row["wkt"] = shapely.union_all(shapely.make_valid(data.outlines[members])).wkt
        else:
            row["wkt"] = shapely.MultiPoint(np.column_stack(positions)).wkt
        features.append({"type": "Feature", "properties": row, "geometry": geometry})
    return {"type": "FeatureCollection", "features": features}
