import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import envbayes as eb
from envbayes.data.readers.counts import as_counts

ROLES = {"site": "Pond", "time": "Year", "count": "Ducks", "lon": "x", "lat": "y"}
TEXT = """Pond,Year,Ducks,x,y
007,2001,3,-100.5,45.25
007,2002,,-100.5,45.25
NA,2001,0,-101.5,46.25
NA,2002,12,-101.5,46.25
Étang,2002,1200,-102.5,47.25
"""
EXPECTED = xr.DataArray(
    [[3, np.nan], [0, 12], [np.nan, 1200]],
    {
        "site": ["007", "NA", "Étang"],
        "time": [2001, 2002],
        "lon": ("site", [-100.5, -101.5, -102.5]),
        "lat": ("site", [45.25, 46.25, 47.25]),
    },
    ("site", "time"),
    name="count",
)
LONG = EXPECTED.to_dataframe().reset_index()
FRAME = LONG.rename(columns=ROLES)
HEADER, *ROWS = TEXT.splitlines()
EUROPEAN = TEXT.replace(",", ";").replace(".", ",")

SAVED_AS = {
    "plain": TEXT.encode(),
    "gzip": gzip.compress(TEXT.encode()),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-le"),
    "windows": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "accents apart": TEXT.replace("É", "E\u0301").encode(),
    "tabs": TEXT.replace(",", "\t").encode(),
    "decimal commas": EUROPEAN.encode(),
    "thousands after a point": EUROPEAN.replace("1200", "1.200").encode(),
    "thousands after a comma": TEXT.replace("1200", '"1,200"').encode(),
    "title and blank rows": f"Ducks, by pond\n\n{HEADER}\n,,,,\n{'\n\n'.join(ROWS)}".encode(),
    "spaces and case": TEXT.replace(",", " , ").replace("Ducks", "DUCKS").encode(),
    "missing spelt out": TEXT.replace(",,", ",n/a,").encode(),
    "dates": TEXT.replace("2001", "15/05/2001").replace("2002", "2002-05-15").encode(),
    "rows reversed": "\n".join([HEADER, *ROWS[::-1]]).encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **settings):
        path = tmp_path / "ducks.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return eb.read_counts(path, **ROLES | settings)

    return read


@pytest.mark.parametrize("form", SAVED_AS)
def test_text_files_read_alike(read, form):
    xr.testing.assert_identical(read(SAVED_AS[form]), EXPECTED)


def test_parquet(tmp_path):
    FRAME.to_parquet(tmp_path / "ducks.parquet")
    xr.testing.assert_identical(eb.read_counts(tmp_path / "ducks.parquet", **ROLES), EXPECTED)


def test_excel_finds_the_sheet_and_asks_when_in_doubt(tmp_path):
    path = tmp_path / "ducks.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["A survey"]}).to_excel(book, sheet_name="notes")
        FRAME.to_excel(book, sheet_name="counts", startrow=2, index=False)
    xr.testing.assert_identical(eb.read_counts(path, **ROLES), EXPECTED)
    with pd.ExcelWriter(path, mode="a") as book:
        FRAME.head(2).to_excel(book, sheet_name="draft", index=False)
    with pytest.raises(eb.InputError, match=r"counts, draft\. Set `sheet`"):
        eb.read_counts(path, **ROLES)
    xr.testing.assert_identical(eb.read_counts(path, **ROLES, sheet="counts"), EXPECTED)


def test_wide_tables(read, caplog):
    years = "Pond,x,y,X2001,X2002,owner\n007,-100.5,45.25,3,,a\nNA,-101.5,46.25,0,12,b\n"
    found = read(years + "Étang,-102.5,47.25,NA,1200,c", time=None, count=None)
    xr.testing.assert_identical(found, EXPECTED)
    assert "owner" in caplog.text
    sites = "Year,007,NA,Étang\n2001,3,0,\n2002,,12,1200\n"
    found = read(sites, site=None, count=None, lon=None, lat=None)
    xr.testing.assert_identical(found, EXPECTED.reset_coords(drop=True))
    with pytest.raises(eb.InputError, match="row 3, column 'X2002': '-12' is negative"):
        read(years.replace(",12,", ",-12,"), time=None, count=None)


@pytest.mark.parametrize(
    "counts",
    [
        LONG,
        LONG.rename(columns={"time": "year"}),
        LONG.set_index(["site", "time"]),
        LONG.astype({"count": "Int64", "site": "category"}),
        LONG.assign(time=pd.to_datetime(LONG.time.astype(str), format="%Y")),
        EXPECTED.T,
        EXPECTED.to_pandas(),
        EXPECTED.to_pandas().T,
        EXPECTED.to_pandas().rename_axis(index=None, columns=None),
        EXPECTED.to_pandas().rename_axis(index=None, columns=None).T,
    ],
)
def test_objects_in_memory(counts):
    found = as_counts(counts).reset_coords(drop=True)
    xr.testing.assert_identical(found, EXPECTED.reset_coords(drop=True))


def test_unnamed_roles_are_not_guessed():
    with pytest.raises(eb.InputError, match="Rename them to site, time and count"):
        as_counts(FRAME)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",12,", ",-1,", "row 5, column 'Ducks': '-1' is negative"),
        (",12,", ",1.5,", "row 5, column 'Ducks': '1.5' is not a whole number"),
        (",12,", ",many,", "row 5, column 'Ducks': 'many' is not a number"),
        ("NA,2002", "NA,2001", "rows 4, 5: site 'NA' has more than one count for 2001"),
        ("NA,2002", "NA,02", "row 5, column 'Year': '02' is not a year"),
        ("NA,2002", "NA,2001/2002", "is not a year"),
        ("NA,2002", ",2002", "row 5, column 'Pond': the blank cell"),
        (",12,", ",12,13,", "row 5: has 6 cells, but the header has 5"),
        ("NA,2002", "Total,2002", "row 5, column 'Pond': 'Total' is a total"),
        ("Ducks", "Duck", "no column 'Ducks'. Did you mean 'Duck'"),
        ("47.25", "147.25", "not swapped"),
        (TEXT, "", "no rows of data"),
    ],
)
def test_errors_name_the_place(read, old, new, message):
    with pytest.raises(eb.InputError, match=message) as error:
        read(TEXT.replace(old, new))
    assert "ducks.csv" in str(error.value)


def test_a_doubtful_decimal_mark_is_never_guessed(read):
    text = "Pond;Year;Ducks\na;2001;1.000\n"
    with pytest.raises(eb.InputError, match="Set `decimal`"):
        read(text, lon=None, lat=None)
    assert read(text, lon=None, lat=None, decimal=",").item() == 1000
    assert read(text, lon=None, lat=None, decimal=".").item() == 1


def test_mixed_encodings_are_refused(read):
    with pytest.raises(eb.InputError, match="mixes UTF-8 with another"):
        read(TEXT.encode() + "Île,2001,1,0,0".encode("cp1252"))


def test_declared_missing_codes(read):
    xr.testing.assert_identical(read(TEXT.replace(",,", ",-999.0,"), missing=[-999]), EXPECTED)
    xr.testing.assert_identical(read(TEXT.replace(",,", ",fog,"), missing=["fog"]), EXPECTED)
