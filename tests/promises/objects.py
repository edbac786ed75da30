"""The objects that a user's program holds, made through public calls alone."""

import tempfile
from functools import cache, partial
from importlib import import_module
from pathlib import Path

import numpy as np
import pymc as pm

import envbayes as eb
import hierarchy
from helpers import FIXTURES

BRIEF = {"seed": 1, "chains": 2, "draws": 20, "tune": 40, "cores": 1, "progressbar": False}


@cache
def saved(name):
    return eb.load(FIXTURES / f"{name}.nc")


def refit(name, **options):
    """A new fit of a saved one's data, options and priors."""
    return saved(name).model.with_options(**options).fit(**BRIEF)


@cache
def forecast_backtest():
    return saved("analog-format-4").model.backtest([2019, 2020], **BRIEF)


@cache
def site_backtest():
    return saved("calibration-published-format-4").model.backtest(5, **BRIEF)


@cache
def comparison():
    fit = saved("harvest-format-4")
    return eb.compare({"one": fit, "other": fit}, progressbar=False)


@cache
def two_stage():
    return eb.TwoStage(hierarchy.group_model, hierarchy.population, hierarchy.simulated())


@cache
def sequential_fit():
    values = hierarchy.simulated()
    draws = hierarchy.first_stage(values, np.random.default_rng(1))["g5"]
    return eb.Sequential(hierarchy.group_model, values["g5"]).from_draws(draws, seed=1)


@cache
def em_step():
    fit = saved("cylindrical-format-3")
    with fit.model.graph as graph:
        return eb.MeanFieldEM([graph["labels"]], emission=fit.model.sites.emission)


def recursive_step():
    groups = hierarchy.simulated()
    first_stage = hierarchy.first_stage(groups, np.random.default_rng(1), draws=50)
    with hierarchy.population(list(groups)) as model:
        return eb.ProposalRecursive([model["theta"]], first_stage, pm.Normal.dist(0, 10))


def spec():
    with tempfile.TemporaryDirectory() as folder:
        return eb.read_spec(eb.Harvest.write_example(Path(folder)))


def simulation(model):
    return import_module(f"envbayes.models.{model}").simulate(seed=1)


# Classes with constructors of their own, such as `Neighbours.lattice`.
CLASSES = ["Cylindrical", "HarvestLeslie", "Neighbours", "Potts"]
# What `write_outputs` takes, beside fits.
REPORTS = {
    "forecast backtest": forecast_backtest,
    "site backtest": site_backtest,
    "comparison": comparison,
}
OTHERS = {
    "checks": lambda: saved("harvest-format-4").check(),
    "check": lambda: saved("harvest-format-4").check()["rhat"],
    "story": lambda: saved("harvest-format-4").story(),
    "abundance prediction": lambda: saved("abundance-format-4").prediction,
    "leslie": lambda: eb.HarvestLeslie.from_beta(1.5, 2, 8, 0.08, 0.25),
    "neighbours": lambda: eb.Neighbours.lattice(3, 3),
    "table": lambda: eb.read_table(FIXTURES / "harvest-format-4.csv"),
    "spec": spec,
    "two-stage model": two_stage,
    "two-stage fit": lambda: two_stage().fit(**BRIEF, mend=False),
    "sequential model": lambda: eb.Sequential(hierarchy.group_model, np.zeros(3)),
    "sequential fit": sequential_fit,
    "recursive step": recursive_step,
    "em step": em_step,
    "em estimate": lambda: em_step().search(2, seed=1),
    "em bootstrap": lambda: em_step().bootstrap(em_step().search(2, seed=1), 10, seed=1, cores=1),
}


def find(label):
    """The object that the record calls `label`, as in "fit harvest-format-4"."""
    if label in REPORTS | OTHERS:
        return (REPORTS | OTHERS)[label]()
    kind, name = label.split()
    makers = {
        "module": import_module,
        "class": partial(getattr, eb),
        "fit": saved,
        "model": lambda fixture: saved(fixture).model,
        "simulation": simulation,
    }
    return makers[kind](name)
