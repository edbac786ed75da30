"""Seeded property tests of tables, dates, formulas, specs and saved fits."""

import contextlib
import json
from datetime import date

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import envbayes as eb
from dialects import CHOICES, Dialect
from envbayes.data.tables.formulas import Design, Formula
from envbayes.data.tables.tables import Table
from envbayes.data.time.dates import read_dates
from envbayes.models import REGISTRY, model_class
from envbayes.models.colocation import simulate


def seeded(n):
    checks = [*HealthCheck]
    return settings(
        max_examples=n, derandomize=True, deadline=None, database=None, suppress_health_check=checks
    )


ids = st.from_regex(r"00[0-9]{1,3}|1e5|NA|[A-Za-zéñÖ][a-z,;\"']{0,5}( [a-z])?", fullmatch=True)
numbers = st.none() | st.floats(-1e9, 1e9, allow_subnormal=False).map(lambda x: float(f"{x:.9g}"))
rows = st.tuples(ids, st.dates(date(1901, 1, 1), date(2099, 1, 1)), numbers)
dialects = st.builds(Dialect, **{key: st.sampled_from(values) for key, values in CHOICES.items()})
scalars = (
    st.booleans() | st.integers(-5, 10**12) | st.floats(-1e3, 1e300) | st.text("ab-1 .", max_size=6)
)
values = st.recursive(
    scalars | st.sampled_from(["Normal", "published", "2001-05"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["dist", "mu", "sigma", "lon", "transform"]), inner, max_size=3
        )
    ),
    max_leaves=4,
)


@seeded(200)
@given(st.lists(rows, min_size=1, max_size=8), dialects)
def test_a_table_reads_back_in_any_dialect(tmp_path, rows, dialect):
    rows = [*rows, ("last", date(2020, 1, 1), 0.5)]  # it settles the decimal mark
    cells = [[site, str(day), "" if value is None else repr(value)] for site, day, value in rows]
    dialect.write(tmp_path / "table.xlsx", ["site", "day", "value"], cells, ids=["site"])
    table = eb.read_table(tmp_path / "table.xlsx", ["site", "day", "value"])
    sites, days, expected = zip(*rows, strict=True)
    assert (*table.text("site"),) == sites and (*read_dates(table, "day")[0].tolist(),) == days
    np.testing.assert_array_equal(table.numbers("value"), np.array(expected, float))


@seeded(300)
@given(
    st.sampled_from([b"", b"a,b\n", b"PK\x03\x04", b"PAR1", b"\x1f\x8b", b"\xff\xfe"]), st.binary()
)
def test_any_bytes_are_read_or_refused(tmp_path, start, rest):
    (tmp_path / "file").write_bytes(start + rest)
    for reader in (
        eb.read_table,
        eb.read_edges,
        eb.read_indices,
        eb.read_shapes,
        eb.read_vectors,
        eb.load,
    ):
        try:
            assert reader(tmp_path / "file") is not None
        except eb.InputError as error:
            assert "file" in str(error)


@seeded(200)
@given(
    st.lists(
        st.from_regex(r"-?[0-9]{1,4}([.,][0-9]{1,4})?(e-?[0-9])?|NA|", fullmatch=True), min_size=1
    )
)
def test_the_quick_reading_of_numbers_is_the_careful_one(cells):
    found = []
    for pad in ("", " "):  # spaces rule the quick one out
        table = Table(
            pd.DataFrame({"x": [pad + cell for cell in cells]}, dtype=object), "t", delimiter=";"
        )
        try:
            found.append(repr(table.numbers("x").tolist()))
        except eb.InputError as error:
            found.append(str(error))
    assert found[0] == found[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("03/04/2020", "`day_first`"),
        ("03-Apr-20", "year of two digits"),
        ("43924", "count of days"),
    ],
)
def test_a_doubtful_date_names_its_cause(text, message):
    with pytest.raises(eb.InputError, match=message):
        read_dates(Table(pd.DataFrame({"day": [text]}), "t"), "day")


PIECES = [*"xy12+-*:()`'{}[]., ", "**", "I(", "log(", "C(", "open(", "__import__(", "'made'", "'w'"]


@seeded(1000)
@given(st.lists(st.sampled_from([*PIECES, "x.to_csv('made')", "lambda:"]), min_size=1, max_size=9))
def test_a_formula_gives_numbers_or_an_error_and_runs_no_code(tmp_path, pieces):
    frame = pd.DataFrame({"x": [1.0, 2, 3], "y": [2.0, 5, 4]})
    with contextlib.chdir(tmp_path), contextlib.suppress(eb.InputError):
        formula = Formula("".join(pieces), stateful=True)
        if {*formula.columns} <= {*frame}:
            assert np.isfinite(Design(formula, frame)(frame, "table")[0]).all()
    assert not [*tmp_path.iterdir()]


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(one)}" for key, one in value.items()) + "}"
    return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)


@seeded(500)
@given(st.data(), st.sampled_from([*REGISTRY]), values)
def test_a_spec_with_any_value_gets_a_plain_error(tmp_path, data, name, value):
    kind = model_class(name)
    tables = {"options": kind.options_class.fields_by_key(), "priors": kind.parameters}
    tables |= {"sampler": kind.sampler_class.model_fields, "data": kind.sources_class.model_fields}
    key = data.draw(st.sampled_from([*tables, *(f"{a}.{b}" for a in tables for b in tables[a])]))
    (tmp_path / "spec.toml").write_text(f'model = "{name}"')
    with pytest.raises(eb.InputError, match=r"spec\.toml"):  # it has no data, at the least
        eb.read_spec(tmp_path / "spec.toml", [f"{key}={toml(value)}"])


@seeded(12)
@given(
    st.lists(
        st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1),
        min_size=2,
        max_size=2,
        unique=True,
    ),
    st.floats(1e-9, 1e9),
    st.integers(0, 2**63),
)
def test_a_saved_fit_keeps_any_names_scales_and_seeds(tmp_path, names, scale, seed):
    pairs = simulate((2, 2), 25, lengths=(5, 25), n_levels=6, seed=1).pairs
    pairs["station"] = pairs.station.map(dict(zip(("S1", "S2"), names, strict=True)))
    prior = eb.Prior("Gamma", alpha=2, beta=eb.Prior("Exponential", lam=scale))
    options = {"variant": "published", "units": names[0], "priors": {"satellite_scale": prior}}
    fit = eb.Colocation(pairs, **options).fit(seed=seed)
    fit.save(tmp_path / "fit.nc")
    loaded = eb.load(tmp_path)
    assert (loaded.results(), loaded.model.given_priors) == (fit.results(), fit.model.given_priors)
    xr.testing.assert_identical(loaded.model.data["pairs"], fit.model.data["pairs"])
