"""A graph must have the same density in a process that was not forked from this one."""

import pickle
import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from envbayes.inference.jobs.packing import pack
from envbayes.inference.logp._tape.kernels import density

RECEIVER = """
import pickle, sys
for packed in pickle.load(sys.stdin.buffer):
    graph = pickle.loads(packed)
    print(graph.logp().eval({}, mode="FAST_COMPILE"))
"""
VALUES = np.array([0.5, 2.0])


def test_custom_distributions_keep_their_methods():
    def logp(value, rate):
        return pt.log(rate) - rate * value

    def logcdf(value, rate):
        return pt.log1mexp(-rate * value)

    def shifted(mu, size):
        return pm.Normal.dist(mu, size=size) + 1

    with pm.Model() as plain:
        pm.CustomDist("y", 3.0, logp=logp, observed=VALUES)
    with pm.Model() as censored:
        waits = pm.CustomDist.dist(3.0, logp=logp, logcdf=logcdf)
        pm.Censored("y", waits, lower=0.5, upper=None, observed=VALUES)
    with pm.Model() as symbolic:
        pm.CustomDist("y", 3.0, dist=shifted, logp=logp, observed=VALUES)
    with pm.Model() as derived:
        pm.CustomDist("y", 3.0, dist=shifted, observed=VALUES)

    packed = [pack(graph) for graph in (plain, censored, symbolic, derived)]
    done = subprocess.run(
        [sys.executable, "-P", "-c", RECEIVER], input=pickle.dumps(packed), capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    exponential = stats.expon(scale=1 / 3)
    assert [*map(float, done.stdout.split())] == pytest.approx(
        [
            exponential.logpdf(VALUES).sum(),
            exponential.logcdf(0.5) + exponential.logpdf(2.0),
            exponential.logpdf(VALUES).sum(),
            stats.norm.logpdf(VALUES, 4).sum(),
        ]
    )


def test_a_kernel_travels_by_name_and_so_is_not_compiled_again():
    assert pickle.loads(pack(density)) is density
    assert len(pack(density)) < 100
