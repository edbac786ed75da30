"""Released files, keys and columns stay, and a released fit opens whole."""

import json

import pytest
import xarray as xr

from helpers import FIXTURES
from promises import objects, probes
from promises.record import recorded

# These fits are planar, and their positions were written as if they were degrees.
CORRECTED = {"features[].geometry.coordinates", "features[].geometry.type"}


def assert_written(result, released, folder):
    now, gone = probes.outputs(result, folder), []
    for file, keys in released.items():
        if file not in now:
            gone.append(file)
        else:
            gone += [f"{key} in {file}" for key in keys if key not in {*now[file], *CORRECTED}]
    assert not gone, f"no longer written: {', '.join(gone)}"


@pytest.mark.slow
@pytest.mark.parametrize(("label", "released"), recorded("outputs"))
def test_released_files_keys_and_columns_stay(label, released, tmp_path):
    assert_written(objects.find(label), released, tmp_path)


@pytest.mark.validation
@pytest.mark.parametrize(("label", "released"), recorded("outputs", "fit "))
def test_a_new_fit_writes_what_the_released_one_did(label, released, tmp_path):
    assert_written(objects.refit(label.removeprefix("fit ")), released, tmp_path)


def relabelled(values):
    """The one migration of the draws: a formula's category 2 loses the label 2.0."""
    return values.assign_coords(
        {
            dim: [label.replace("[T.2.0]", "[T.2]") for label in values[dim].values]
            for dim in {"term", "parameter"} & set(values.coords)
        }
    )


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.nc")), ids=lambda path: path.stem)
def test_a_saved_fit_opens_whole(path):
    fit = objects.saved(path.stem)
    with xr.open_datatree(path) as file:
        for name, group in file.children.items():
            if name != "prepared" and not name.startswith("input_"):
                assert name in fit.idata.children, f"the group {name} is lost"
                for key, values in group.data_vars.items():
                    assert key in fit.idata[name], f"{name}/{key} is lost"
                    xr.testing.assert_equal(fit.idata[name][key], relabelled(values))
        assert len(fit.model.given_priors) == len(json.loads(file.attrs["given_priors"]))
        assert fit.sampler.seed == json.loads(file.attrs["sampler"])["seed"]
