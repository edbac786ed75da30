"""Every alias leads somewhere, and means what its current name does."""

import json
from importlib import import_module

import netCDF4
import pandas as pd
import pytest

import envbayes as eb
from envbayes.data.core import aliases
from helpers import FIXTURES, ROOT
from promises.objects import saved


@pytest.mark.parametrize("old", aliases.MODULES)
def test_a_moved_module_imports_from_its_released_path(old):
    module = import_module(f"envbayes.{old}")
    for home in (import_module(f"envbayes.{name}") for name in aliases.MODULES[old]):
        ours = {
            name: value
            for name, value in vars(home).items()
            if getattr(value, "__module__", "").startswith(home.__name__) and name[0] != "_"
        }
        assert ours
        assert {name: getattr(module, name) for name in ours} == ours
    with pytest.raises(AttributeError, match="no_such_name"):
        module.no_such_name  # noqa: B018


def test_a_path_that_was_never_released_is_not_found():
    with pytest.raises(ModuleNotFoundError):
        import_module("envbayes.data.no_such_module")


def test_the_docs_list_the_aliases():
    page = (ROOT / "docs/names.md").read_text(encoding="utf-8")
    keys = [old for table in aliases.KEYS.values() for old in table]
    assert [old for old in [*keys, *aliases.MEMBERS] if f"`{old}" not in page] == []


@pytest.mark.model("clusters")
def test_a_released_option_and_choice_give_the_same_model():
    model = saved("clusters-format-4").model
    old, new = (
        model.with_options(likelihood="mixed"),
        model.with_options(family="poisson_lognormal"),
    )
    assert old.fingerprint() == new.fingerprint() != model.fingerprint()
    assert (new.options.likelihood, old.options.family) == ("mixed", "poisson_lognormal")
    with pytest.raises(eb.InputError, match="`likelihood` is another name for `family`"):
        model.with_options(likelihood="zip", family="binomial")


@pytest.mark.parametrize(
    ("fixture", "attribute", "old", "new"),
    [
        ("analog-format-4", "options", "data_model", "family"),
        ("clusters-format-4", "options", "likelihood", "family"),
        ("grouped-format-3", "sampler", "mend", "refit"),
    ],
)
def test_saved_settings_migrate(fixture, attribute, old, new, tmp_path):
    def settings(path):
        with netCDF4.Dataset(path) as file:
            return json.loads(file.getncattr(attribute))

    saved(fixture).save(tmp_path / "fit.nc")
    before, after = settings(FIXTURES / f"{fixture}.nc"), settings(tmp_path / "fit.nc")
    assert after[new] == aliases.CHOICES["ClustersOptions"]["family"].get(before[old], before[old])
    assert old not in after
    assert eb.load(tmp_path).model.fingerprint() == saved(fixture).model.fingerprint()


@pytest.mark.model("cylindrical")
def test_both_cylindrical_results_are_of_the_released_class():
    from envbayes.models.cylindrical import CylindricalFit

    for fixture in ("cylindrical-format-3", "cylindrical-published-format-3"):
        assert isinstance(saved(fixture), CylindricalFit)


@pytest.mark.parametrize(
    ("fixture", "table"),
    [
        ("changepoint-neighbours-format-5", "levels"),
        ("changepoint-weights-format-4", "levels"),
        ("cylindrical-edges-format-4", "summary"),
    ],
)
def test_saved_neighbours_open_in_every_format(fixture, table, tmp_path):
    """Format 4 has `input_weights` and `input_edges`."""
    expected = pd.read_csv(FIXTURES / f"{fixture}.csv").select_dtypes(float)
    saved(fixture).save(tmp_path / "fit.nc")
    for fit in (saved(fixture), eb.load(tmp_path)):
        assert fit.model.data["neighbours"].sizes
        found = getattr(fit, table)().reset_index()[expected.columns]
        pd.testing.assert_frame_equal(found, expected)


@pytest.mark.model("clusters")
@pytest.mark.parametrize(
    ("in_spec", "override"), [("likelihood", "family"), ("family", "likelihood")]
)
def test_an_override_replaces_a_key_under_either_name(in_spec, override, tmp_path):
    (tmp_path / "areas.csv").write_text(
        "area,cases,population,x,y\na,1,9,0,0\nb,2,9,1,0\nc,4,9,0,1\n"
    )
    spec = f'model = "clusters"\ndata.areas.file = "areas.csv"\noptions.{in_spec} = "poisson"\n'
    (tmp_path / "spec.toml").write_text(spec)
    model = eb.read_spec(tmp_path / "spec.toml", [f"options.{override}=binomial"]).model
    assert model.options.family == "binomial"
