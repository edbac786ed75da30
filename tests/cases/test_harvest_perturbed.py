"""The real bear and deer tables, thinned by known amounts."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import envbayes as eb
from envbayes.models.harvest.prediction import scenarios
from helpers import SHARED, needs_shared

pytestmark = [needs_shared, pytest.mark.validation]
RUN = {"seed": 1, "chains": 2, "cores": 1, "tune": 300, "draws": 700, "progressbar": False}
DEER = ["Fawn", "Yearling", "Adult"]


@cache
def real(animal):
    """(year, class) counts, and the options. The deer are the does of one unit."""
    table = pd.read_csv(SHARED / f"data/{animal}/age_at_harvest.csv")
    if animal == "bear":
        return table.set_index("year").filter(regex=r"^age_\d+$"), {}
    does = table.query("DMU == 'Unit 2' and sex == 'female'")
    counts = does.pivot(index="Year", columns="age_class", values="count")[DEER].dropna()
    return counts.astype(int), {"ages": DEER, "plus_group": True, "max_age": 12}


def thinned(animal, kept=1.0, **options):
    counts, given = real(animal)
    counts = (counts * kept).round().astype(int).rename_axis(index="year", columns=None)
    return eb.Harvest(counts.reset_index(), **given, **options).fit(**RUN)


untouched = cache(thinned)


def answer(fit, scenario=scenarios.AS_FITTED):
    """The juveniles' share, and the harvest ratio."""
    table = fit.scenarios()
    found = table["mean"][table.scenario == scenario].to_numpy()
    print(f"{scenario}: {found.round(3)}")
    return found


@pytest.mark.parametrize("animal", ["bear", "deer"])
def test_half_the_juveniles_halve_the_ratio_and_leave_their_share(animal):
    n_classes = real(animal)[0].shape[1]
    share, ratio = answer(untouched(animal))
    new_share, new_ratio = answer(thinned(animal, np.append(0.5, np.ones(n_classes - 1))))
    assert new_share == pytest.approx(share, abs=0.03)
    assert new_ratio / ratio == pytest.approx(0.5, abs=0.08)  # it is the odds that halve


def test_growth_makes_the_bears_younger_whether_or_not_it_is_declared():
    factors = 1.05 ** -np.arange(17)
    expected = untouched("bear").ages()["mean"] * factors
    print((expected / expected.sum())[0].round(3))
    for growth_rate in (1, 1.05):
        found = thinned("bear", factors, growth_rate=growth_rate).ages()["mean"]
        print(found[0].round(3))
        np.testing.assert_allclose(found, expected / expected.sum(), atol=0.02)


def test_a_risk_that_falls_with_age_is_undone_by_its_scenario():
    fit = thinned("bear", np.append(1, 0.9 ** np.arange(16)))
    share, ratio = answer(untouched("bear"))
    assert answer(fit)[0] > share + 0.05
    restored_share, restored_ratio = answer(fit, scenarios.OLD_HUNTED_LESS)
    assert restored_share == pytest.approx(share, abs=0.025)
    assert restored_ratio == pytest.approx(ratio, rel=0.12)


def test_protecting_young_bears_halfway_fails_the_check_of_drift():
    kept = np.ones(real("bear")[0].shape)
    kept[len(kept) // 2 :, 0] = 0.3
    before, after = (fit.drift().iloc[0] for fit in (untouched("bear"), thinned("bear", kept)))
    print(before.p_value, after.p_value)
    assert after.drifts and not before.drifts


def test_heaping_of_bears_ages_leaves_the_answer():
    counts, _ = real("bear")
    moved = 3 * counts[["age_4", "age_6"]] // 10
    heaped = counts.assign(
        **(counts[moved.columns] - moved), age_5=counts.age_5 + moved.sum(axis=1)
    )
    fit = eb.Harvest(heaped.reset_index()).fit(**RUN)
    print(
        f"{moved.sum(axis=None)} of {counts.sum(axis=None)} are moved. {fit.check()['age_curve']}"
    )
    np.testing.assert_allclose(fit.ages()["mean"], untouched("bear").ages()["mean"], atol=0.02)
    assert answer(fit)[1] == pytest.approx(answer(untouched("bear"))[1], rel=0.1)
    assert all(check.passed for check in untouched("bear").model_checks())
