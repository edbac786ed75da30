"""Tables as agencies keep them, and those that must be refused."""

import numpy as np
import pandas as pd
import pytest

import envbayes as eb

COUNTS = np.array([[12, 30, 14, 9], [10, 25, 17, 6], [15, 22, 11, 8]])
YEARS = [2001, 2002, 2003]


def wide(labels=("0.5", "1.5", "2.5", "3.5"), counts=COUNTS, years=YEARS):
    return pd.DataFrame(
        counts[:, : len(labels)], pd.Index(years, name="year"), labels
    ).reset_index()


def long(*arguments, **options):
    return wide(*arguments, **options).melt("year", var_name="age", value_name="count")


def counts_of(model):
    return model.data.counts.to_numpy()[0]


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (wide(), {}),
        (wide().iloc[::-1, ::-1], {}),
        (long().sample(frac=1, random_state=1), {}),
        (long().pivot(index="age", columns="year", values="count").reset_index(), {}),
        (long().set_index(["year", "age"])["count"].to_xarray(), {}),
        (wide(years=["2001-02", "2002/03", "2003-2004"]), {}),
        (wide(["Age 1", "Age 2", "Age 3", "Age 4"]), {}),
        (wide(["\u00bd", "1\u00bd", "2 1/2", "3,5"]), {}),
        (wide([*"dcba"]), {"ages": [*"dcba"]}),
        (
            long(["cub", "Yearling", "young", "old"]),
            {"age_order": ["Cub", "yearling", "young", "old"]},
        ),
        (pd.concat([long(), long(["?"])]), {"unaged": "?"}),
    ],
)
def test_every_layout_gives_the_same_counts(table, options):
    model = eb.Harvest(table, **options)
    np.testing.assert_array_equal(counts_of(model), COUNTS)
    assert model.data.counts["year"].to_numpy().tolist() == YEARS
    assert model.data.classes.lived.tolist() == [0, 1, 2, 3]


def test_ranges_and_pooled_classes_cover_their_years():
    classes = eb.Harvest(wide(["0", "1", "2-4", "5+"]), max_age=8, juvenile_classes=2).data.classes
    assert classes.class_index.tolist() == [0, 1, 2, 2, 2, 3, 3, 3]
    assert classes.hunts.tolist() == [[0, 1, 1, 1, 1, 1, 1, 1], [0, 0, 1, 2, 3, 4, 5, 6]]


def test_gaps_are_kept_and_noted():
    table = long(["1", "2", "3", "5"], years=[2001, 2002, 2005]).astype({"count": float})
    table.loc[0, "count"] = np.nan
    with pytest.raises(eb.InputError, match=r"omits 3 counts.*Set `absent`"):
        eb.Harvest(table)
    model = eb.Harvest(table, absent="missing")
    assert model.data.classes.labels == [*"12345"]
    assert np.isnan(counts_of(model)).sum(axis=0).tolist() == [1, 0, 0, 3, 0]
    assert "2003, 2004" in " ".join(model.notes)
    assert counts_of(model.with_options(absent="zero"))[:, 3].tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (wide(["1", "2"]), {}, "only two classes"),
        (wide(counts=-COUNTS), {}, "is negative"),
        (wide(counts=COUNTS / 4), {}, "is not a whole number"),
        (long(["Fawn", "Yearling", "Adult"]), {}, "order of the classes .* `age_order`"),
        (long(["Fawn", "Yearling", "Adult"]), {"age_order": ["Fawn", "Adult"]}, "lacks .*Yearling"),
        (wide(years=[2001, 2002, 2001]), {}, "2001 is given twice"),
        (wide(years=[2001, 2002, "Total"]), {}, "Total"),
        (wide(["1", "2", "3", "4+"]), {}, "max_age: is needed"),
        (wide(["1", "2", "3+", "4"]), {"max_age": 9}, "pools older animals"),
        (wide(["1", "2-4", "3", "5"]), {}, "overlap"),
        (wide(), {"max_age": 3}, "Raise it"),
        (wide(), {"juvenile_classes": 4}, "no adults"),
        (wide(), {"growth_rate": {"north": 1.1}}, "one population"),
        (wide(counts=0 * COUNTS), {}, "no year has an aged animal"),
        (wide(), {"priors": {"adult_harvest": 1.5}}, "priors.adult_harvest"),
    ],
)
def test_bad_input_names_its_cause(table, options, message):
    with pytest.raises(eb.InputError, match=message):
        eb.Harvest(table, **options)
