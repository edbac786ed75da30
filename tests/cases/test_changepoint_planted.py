"""Shifts planted in real networks, at stations that are random, central or outlying."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import envbayes as eb
from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.mcmc.settings import ONE_CORE, Sampler
from envbayes.models.changepoint import add_shift
from envbayes.models.changepoint.prediction.effect import placebo_table
from envbayes.models.changepoint.sampler.effect import effect_priors, run_placebos
from envbayes.models.changepoint.sampler.effect_sampler import EffectSampler
from helpers import SHARED, needs_shared

pytestmark = needs_shared
CASES = {"madrid": "changepoint-madrid-central", "pm10": "changepoint-pm10"}
# The years in which a shift may start. PM10's first have few stations.
YEARS = {"madrid": (2016, 2020), "pm10": (2003, 2008)}
KINDS = ["random", "central", "outlying"]
SHORT = {"seed": 1, "chains": 1, "tune": 50, "draws": 200, "cores": 1, "progressbar": False}
networks = pytest.mark.parametrize("network", CASES)


@cache
def real(network):
    return eb.read_spec(SHARED / f"cases/{CASES[network]}.toml").model.data


def plan(network, kind, seed, fewest):
    """Some stations that run on both sides of a season's first day, that day, and a shift."""
    data, rng = real(network), np.random.default_rng([seed, KINDS.index(kind)])
    date = pd.Timestamp(rng.integers(*YEARS[network]), rng.choice([3, 6, 9, 12]), 1)
    year = pd.Timedelta(days=365)
    counts = [
        data.readings.sel(time=side).count("time")
        for side in (slice(date - year, date), slice(date, date + year))
    ]
    stations = data.stations.to_dataframe()[np.minimum(*counts).to_numpy() > 180]
    east = (stations.lon - stations.lon.median()) * np.cos(np.radians(stations.lat))
    distance = np.hypot(east, stations.lat - stations.lat.median())
    order = {"random": rng.random(len(stations)), "central": distance, "outlying": -distance}[kind]
    size = rng.integers(fewest, 0.4 * len(stations), endpoint=True)
    treated = stations.index[np.argsort(np.asarray(order))[:size]].tolist()
    return treated, date, rng.choice([-1, 1]) * rng.uniform(0.3, 0.6)


def planted(network, treated, date, shift, **options):
    data = real(network)
    transform = data.options.transform
    readings = add_shift(data.readings, treated, str(date.date()), shift, transform=transform)
    return eb.ChangePoint(
        readings, data["stations"], treatment=treated, transform=transform, **options
    )


def study(trial, network, n_trials):
    jobs = [(network, kind, seed) for kind in KINDS for seed in range(n_trials)]
    rows = run_jobs(trial, jobs, Sampler(), "Trials", False, trial)
    table = pd.DataFrame(rows, [kind for _, kind, _ in jobs])
    print(f"\n{network}, {n_trials} trials of each kind\n{table.groupby(level=0).mean().round(3)}")
    print(table.mean().round(3).to_dict())
    return table.mean()


def effect_trial(job):
    """The effect needs no other stage. Its span is from two months to two years."""
    network, kind, seed = job
    treated, date, shift = plan(network, kind, seed, fewest=1)
    end = date + pd.Timedelta(days=[60, 180, 365, 730][seed % 4])
    model = planted(network, treated, date, shift, intervention=(date, end))
    comparison = model.data.comparison
    sampler = EffectSampler(comparison, effect_priors(comparison, model.priors))
    draws = sampler.run_chain(500, 0, seed).effect
    lower, upper = np.quantile(draws, [0.025, 0.975])
    return {
        "right_sign": draws.mean() * shift > 0,
        "inside": lower <= shift <= upper,
        "clear": lower * upper > 0,
    }


@networks
def test_a_planted_effect_has_the_right_sign_and_an_honest_interval(network):
    rates = study(effect_trial, network, 40)
    assert rates.right_sign == 1
    assert rates.inside >= 0.9


def placebo_trial(job):
    network, kind, seed = job
    treated, date, shift = plan(network, kind, 100 + seed, fewest=1)
    end = date + pd.Timedelta(days=[90, 365][seed % 2])
    model = planted(network, treated, date, shift, intervention=(date, end))
    draws = run_placebos(model.data.panel, model.data.comparison, model.priors, ONE_CORE, False)
    return placebo_table(draws, "log", 0.95)


@networks
def test_placebos_seldom_exclude_zero(network):
    jobs = [(network, kind, seed) for kind in KINDS for seed in range(3)]
    table = pd.concat(run_jobs(placebo_trial, jobs, Sampler(), "Trials", False, placebo_trial))
    print(f"\n{network}\n{table.groupby('kind').excludes_zero.agg(['sum', 'size', 'mean'])}")
    assert table.excludes_zero.mean() <= 0.1


def search_trial(job):
    """The search is not told the date. A shift that it does not report counts as a miss."""
    network, kind, seed = job
    treated, date, shift = plan(network, kind, seed, fewest=3)
    fit = planted(network, treated, date, shift).fit(**SHORT)
    found = fit.change_points()
    near = found[abs(pd.to_datetime(found.date) - date).dt.days <= 92]
    return {
        "right_sign": len(near) > 0 and (near["shift"] * shift > 0).all(),
        "inside": ((near.lower <= shift) & (shift <= near.upper)).any(),
        "another": len(found) > len(near),
        "agrees": fit.check()["plain_means"].passed,
    }


@networks
def test_a_planted_shift_is_found_with_the_right_sign_and_an_honest_interval(network):
    rates = study(search_trial, network, 12)
    assert rates.right_sign == 1
    assert rates.inside >= 0.9
    assert rates.another <= 0.05
    assert rates.agrees == 1
