"""Each model's example, saved in other ways and shuffled, gives the same data."""

import csv

import numpy as np
import pytest
import xarray as xr

import envbayes as eb
from dialects import Dialect
from envbayes.models import REGISTRY, model_class

DIALECTS = [
    Dialect(),
    Dialect("utf-16", "\t,", "\r\n", 3, True, " ", str.upper, "#N/A", "%d-%b-%Y"),
    Dialect("cp1252", ";,", "\r\n", 1, False, "", str.title, "NA", "%B %d, %Y", "gzip"),
    Dialect(titles=1, blanks=True, missing="n/a", container="excel"),
]
# These keep the file's order for their outputs. Their own tests shuffle the rows, and fit again.
IN_FILE_ORDER = ("cylindrical", "abundance", "clusters", "changepoint")


@pytest.mark.parametrize("name", REGISTRY)
def test_dialects_and_row_order_change_nothing(name, tmp_path):
    spec, rng = model_class(name).write_example(tmp_path), np.random.default_rng(1)
    tables = {file: [*csv.reader(file.read_text().splitlines())] for file in tmp_path.glob("*.csv")}
    if name == "colocation":  # a part of it is quicker to write
        tables = {file: rows[::19] for file, rows in tables.items()}
    usual = None
    for dialect in DIALECTS:
        for file, (header, *rows) in tables.items():
            order = range(len(rows)) if name in IN_FILE_ORDER else rng.permutation(len(rows))
            dialect.write(file, header, [rows[n] for n in order], ids=["profile"])
        data = eb.read_spec(spec).model.data
        if name == "modes":  # an index is named by its header
            data["indices"]["index"] = data["indices"]["index"].str.lower()
        usual = usual or data
        for key in usual:
            xr.testing.assert_allclose(data[key], usual[key], rtol=1e-14, atol=0)
    assert tables and usual
