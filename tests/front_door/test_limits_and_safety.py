"""Files that are too large or that lie about their size, and text that looks like code."""

import csv
import gzip
import json
import shutil
import zipfile

import netCDF4
import openpyxl
import pandas as pd
import pytest

import envbayes as eb
from envbayes.data.core import limits
from envbayes.inference.mcmc import settings
from envbayes.models.colocation import simulate
from helpers import ROOT


def test_small_files_that_expand_enormously_are_refused(tmp_path):
    content = b"a,b\n" + b"0,0\n" * 10_000_000
    (tmp_path / "a.gz").write_bytes(gzip.compress(content))
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.shp", content)
    for reader in (eb.read_table, eb.read_shapes, eb.read_edges, eb.read_indices):
        for name in ("a.gz", "a.zip"):
            with pytest.raises(eb.InputError, match=r"would unpack to \d+ MB"):
                reader(tmp_path / name)
    pd.DataFrame({"a": pd.Categorical(["x" * 100_000] * 21_000)}).to_parquet(tmp_path / "a.parquet")
    with pytest.raises(eb.InputError, match="GB of memory"):
        eb.read_table(tmp_path / "a.parquet")


def test_a_stray_cell_does_not_fill_the_memory(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1000000"] = "site", 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(eb.InputError, match=r"cells would need [\d,]+ GB.*stray cells"):
        eb.read_table(tmp_path / "a.xlsx")


@pytest.mark.parametrize(("side", "message"), [(100_000, "cannot hold"), (10**9, "would need")])
def test_a_netcdf_file_that_only_declares_its_values_is_refused(tmp_path, side, message):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.envbayes_format = 1
        for name, size in {"time": 2, "lat": 100_000, "lon": side}.items():
            file.createDimension(name, size)
        file.createVariable("sst", "f4", ("time", "lat", "lon"), chunksizes=(1, 100, 100))
    for reader in (eb.read_grid, eb.read_field, eb.read_vectors, eb.read_model_grid, eb.load):
        with pytest.raises(eb.InputError, match=message):
            reader(tmp_path / "a.nc")


def test_limits_on_cells_grids_and_draws(example, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 10)
    monkeypatch.setattr(limits, "MAX_VALUES", 10)
    (tmp_path / "a.csv").write_text("a,b\n" + "1,2\n" * 10)
    example.forcing.to_netcdf(tmp_path / "a.nc")
    for reader, name in ((eb.read_table, "a.csv"), (eb.read_grid, "a.nc")):
        with pytest.raises(eb.InputError, match="of memory, and the limit is 10"):
            reader(tmp_path / name)
    monkeypatch.setattr(settings, "MAX_VALUES", 10_000)
    with pytest.raises(eb.InputError, match=r"850 draws.* MB of memory"):
        eb.load(ROOT / "tests/fixtures/colocation-format-4.nc").extend(400)


def test_a_users_text_stays_text(tmp_path):
    names = ["=1+1", "<script>alert(1)</script>", "@A1 $\\x{$", "-7"]
    pairs = simulate((2, 2, 2, 2), 25, lengths=(5, 25), n_levels=6, seed=1).pairs
    pairs["station"] = pairs.station.map(lambda name: names[int(name[1]) - 1])
    eb.write_outputs(
        eb.Colocation(pairs, variant="published", units="<b>$_$").fit(seed=1), tmp_path
    )
    report = (tmp_path / "report.html").read_text()
    assert "&lt;script&gt;" in report and "<script" not in report and "<b>" not in report
    written = {row[0] for row in csv.reader((tmp_path / "rmse.csv").read_text().splitlines())}
    assert written == {"station", "'=1+1", names[1], f"'{names[2]}", "-7"}
    assert json.loads((tmp_path / "results.json").read_text())["rmse"].keys() == {*names}


@pytest.mark.parametrize(
    ("attribute", "change"),
    [
        ("options", {"formula": "open('made', 'w')"}),
        ("options", {"formula": "I(__import__('os').mkdir('made'))"}),
        ("priors", {"noise_precision": {"dist": "save_trace", "directory": "made"}}),
        ("priors", {"noise_precision": {"dist": "Normal", "transform": "eval"}}),
    ],
)
def test_a_saved_fit_runs_no_code(tmp_path, monkeypatch, attribute, change):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "tests/fixtures/abundance-format-4.nc", "fit.nc")
    with netCDF4.Dataset("fit.nc", "a") as file:
        file.setncattr(attribute, json.dumps(json.loads(file.getncattr(attribute)) | change))
    with pytest.raises(eb.InputError, match="is damaged"):
        eb.load("fit.nc")
    assert not (tmp_path / "made").exists()
