"""A survey with a table of its own: its layouts, its notes and its bad input."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import envbayes as eb
from envbayes.cli import app
from envbayes.models.abundance import simulate, simulate_survey

SURVEY, CELLS, _ = simulate_survey(grid_shape=(12, 12), n_points=120, n_times=3, seed=1)
SPEC = """\
model = "abundance"
[data.survey]
file = "tows.csv"
response = "count"
time = "year"
"""


def build(survey=SURVEY, cells=CELLS, **options):
    return eb.Abundance(cells, survey=survey, **{"time": "year"} | options)


def first_set_to(column, value):
    survey = SURVEY.astype({column: object})
    survey.loc[SURVEY["count"].idxmax(), column] = value
    return survey


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"survey": first_set_to("count", 1.5)}, 'not a count.*"tweedie" or "delta_gamma"'),
        ({"survey": first_set_to("count", -1), "family": "tweedie"}, "is below zero"),
        ({"survey": first_set_to("surveyed_area", None)}, "gives no effort"),
        ({"survey": first_set_to("year", None)}, "column 'year'.*is missing"),
        ({"survey": first_set_to("x", None)}, "column 'x'.*is missing"),
        (
            {"cells": CELLS.drop(columns="depth"), "formula": "depth"},
            "no column 'depth'.*every cell",
        ),
        ({"cells": CELLS.assign(depth=CELLS.depth + 100), "smooth": "depth"}, "units and sign"),
        ({"cells": CELLS.assign(x=CELLS.x * 1000, y=CELLS.y * 1000)}, "same units"),
        ({"cells": CELLS.assign(x=CELLS.x + 500)}, "do not match"),
        ({"cells": CELLS.rename(columns={"x": "lon", "y": "lat"})}, "cells' are lon and lat"),
        ({"survey": SURVEY.assign(surveyed_area=1e6 * SURVEY.surveyed_area)}, "units of 'area'"),
        (
            {
                "survey": SURVEY.assign(bed=np.where(SURVEY.x < 3, "mud", "sand")),
                "cells": CELLS.assign(bed="rock"),
                "formula": "bed",
            },
            "'rock' is a category that the survey never met. Merge it with one of mud, sand",
        ),
        ({"formula": "C(year)"}, "each 'year' has a level already"),
        ({"cells": CELLS.assign(year=2001)}, "no rows for 2002, 2003"),
        ({"survey": SURVEY.assign(year=np.arange(120))}, "120 times for 120 points"),
        ({"survey": SURVEY.drop(columns=["x", "y"]), "spatial": "matern"}, "needs positions"),
        ({"spatiotemporal": "iid"}, 'Set spatial = "matern"'),
        ({"time": None, "spatial": "matern", "spatiotemporal": "iid"}, "two or more times"),
        (
            {
                "survey": SURVEY.assign(year=SURVEY.year.map({2001: "a", 2002: "b", 2003: "c"})),
                "spatial": "matern",
                "spatiotemporal": "ar1",
            },
            "has no order",
        ),
        (
            {"survey": SURVEY.assign(count=SURVEY["count"] + 1), "family": "delta_gamma"},
            "never zero",
        ),
        ({"detection_se": 0.1}, "needs `detection`"),
        ({"detection": 0.6, "detection_se": 6}, "not a percentage"),
        ({"survey": None}, "needs a survey with a table of its own"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(eb.InputError, match=message):
        build(**arguments)


def test_a_total_needs_a_grid_and_says_so_before_sampling(tmp_path, monkeypatch):
    monkeypatch.setattr(eb.Abundance, "draw", lambda *_: pytest.fail("it sampled"))
    SURVEY.to_csv(tmp_path / "tows.csv", index=False)
    (tmp_path / "spec.toml").write_text(SPEC)
    result = CliRunner().invoke(
        app, ["fit", str(tmp_path / "spec.toml"), "-o", str(tmp_path / "o")]
    )
    assert result.exit_code == 2
    assert "[data.cells]" in result.output


def test_what_is_adapted_is_noted():
    assert "1 of the survey's points" in build(first_set_to("count", None)).notes[0]
    assert any("Every 'year' is pooled" in note for note in build(time=None).notes)
    doubled = pd.concat([CELLS, CELLS]).drop(columns="cell")
    assert any("only 144 positions" in note for note in build(cells=doubled).notes)


def test_the_order_of_the_rows_changes_nothing():
    shuffled = build(SURVEY.sample(frac=1, random_state=1), formula="depth").data
    data = build(formula="depth").data
    np.testing.assert_array_equal(shuffled.survey.response, data.survey.response)
    np.testing.assert_array_equal(shuffled.survey_rows.covariates, data.survey_rows.covariates)


def test_times_are_in_their_own_order_with_their_real_gaps():
    days = SURVEY.year.map({2001: "2020-11-01", 2002: "2020-09-02", 2003: "2020-10-02"})
    assert build(SURVEY.assign(year=days)).data.survey.times[0] == "2020-09-02"
    survey = build(SURVEY.assign(year=SURVEY.year.map({2001: 8, 2002: 10, 2003: 16}))).data.survey
    assert survey.times == ("8", "10", "16")
    np.testing.assert_array_equal(survey.time_gaps(), [1, 3])


@pytest.mark.parametrize(
    ("family", "precision", "chosen"),
    [
        ("poisson_lognormal", 5, "poisson_lognormal"),
        ("poisson", 1, "poisson_lognormal"),
        ("negative_binomial", 0.3, "negative_binomial"),
        ("negative_binomial_1", 0.02, "negative_binomial_1"),
    ],
)
def test_the_counts_choose_their_family(family, precision, chosen):
    cells = simulate(
        n_surveyed=600, family=family, noise_precision=precision, effort=1, seed=4
    ).cells
    model = eb.Abundance(cells, formula="(x1 + x2 + x3)**2 + I(x1**2) + I(x2**2) + I(x3**2)")
    assert model.data.family.name == chosen
    assert any(chosen in note for note in model.notes) == (chosen != "poisson_lognormal")


def test_some_mild_counts_are_negative_binomial_but_not_two_or_a_lone_school():
    cells = simulate(n_surveyed=30, noise_precision=5, seed=4).cells
    assert eb.Abundance(cells, formula="x1 + x2 + x3").data.family.name == "negative_binomial"
    two_animals = simulate(seed=48).cells
    assert two_animals["count"].sum() == 2
    assert eb.Abundance(two_animals, formula="x1").data.family.name == "negative_binomial_1"
    school = cells["count"] * 0
    school[cells.x1[school.notna()].idxmax()] = 300  # a slope can explain it away
    model = eb.Abundance(cells.assign(count=school), formula="x1 + x2 + x3")
    assert model.data.family.name == "negative_binomial_1"
