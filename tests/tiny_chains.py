"""Each kind of chain on a tiny model. As a script, it runs long ones for a test to interrupt."""

import itertools
import multiprocessing
import signal
import sys
from functools import cache

import arviz as az
import numpy as np
import pymc as pm

import envbayes as eb
import hierarchy
from envbayes.inference.jobs.progress import ProgressBar
from envbayes.inference.mcmc import nuts
from envbayes.inference.mcmc.driver import run_chains, sample_chains
from envbayes.inference.mcmc.sampling import sample
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.recursive.second_stage import PoolingRunner

# The cores, whether the signal comes during tuning, and the signal.
INTERRUPTED_RUNS = list(itertools.product([1, 2], [True, False], [signal.SIGINT, signal.SIGTERM]))


@cache
def normal():
    with pm.Model() as graph:
        pm.Normal("x")
    return graph


@cache
def metropolis():
    return pm.Metropolis(model=normal())


@cache
def graph_runner():
    return nuts.GraphRunner(normal(), 0.8)


@cache
def pooling_step():
    rng, names = np.random.default_rng(0), ["a", "b", "c"]
    draws = {
        name: az.from_dict({"posterior": {"theta": rng.normal(size=(2, 200))}}) for name in names
    }
    with hierarchy.population(names) as model:
        return eb.ProposalRecursive(
            [model["theta"]], draws, "flat", population=[model["mu"], model["tau"]]
        )


def steps(sampler):
    return sample(normal(), [metropolis()], None, sampler, False)["posterior"]["x"].values


def target(sampler):
    class Normal:  # local, so that it travels whole to a cluster
        centre, adaptation = np.zeros(1), "diag"

        def compile(self):
            pass

        def __call__(self, position):
            return -0.5 * position @ position, -position

        def variables(self, position):
            return {"x": position[0]}

    return nuts.sample(normal(), Normal(), sampler, False, 0.8)["posterior"]["x"].values


def graph(sampler):
    return sample_chains(normal(), graph_runner(), sampler, False)["posterior"]["x"].values


def second_stage(sampler):
    (traces,) = run_chains([PoolingRunner(pooling_step())], sampler, False).traces
    return np.array([trace.posterior["psi"] for trace in traces])


KINDS = {kind.__name__: kind for kind in (steps, target, graph, second_stage)}


def run_until_interrupted(kind, cores, tuning):
    announced = False

    def announce(bar, done, detail=""):
        nonlocal announced
        if done > 50 and not announced:
            announced = True
            print("drawing", flush=True)

    ProgressBar.update = announce
    tune, draws = (4_000_000, 10) if tuning else (20, 4_000_000)
    try:
        kind(Sampler(seed=1, chains=2, cores=cores, tune=tune, draws=draws))
    except KeyboardInterrupt:
        workers = len(multiprocessing.active_children())
        print(f"KeyboardInterrupt, with {workers} workers", flush=True)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits SIG_IGN
    for cores, tuning, _ in INTERRUPTED_RUNS:
        run_until_interrupted(KINDS[sys.argv[1]], cores, tuning)
