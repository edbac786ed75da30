"""The baseline: an analog model as a plain PyMC graph, under `pm.sample`'s default steps.

Usage: analog_plain.py SPEC RESULTS [KEY=VALUE ...]
It is given envbayes's basis, distances and starting values.
The memory variant's own graph is already plain, so that one is used as it stands.
"""

import json
import math
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import envbayes as eb
from envbayes.inference.diagnostics.summary import summarize
from envbayes.models.analog import AnalogForecast
from envbayes.models.analog.published.process import location_for

LIMIT = 540  # seconds of sampling


def plain_graph(model: AnalogForecast) -> pm.Model:
    counts = model.split.training.to_numpy()
    seen = np.nonzero(np.isfinite(counts))
    lags, analogs = model.data.grids["n_lags"], model.data.grids["n_analogs"]
    _, years, distances = model.search.neighbours
    knots = np.arange(np.sqrt(2 / np.pi), 50, 0.01)
    locations = pt.constant(location_for(knots))

    with pm.Model() as graph:
        q = pm.DiscreteUniform("n_lags", lags[0], lags[-1])
        m = pm.DiscreteUniform("n_analogs", analogs[0], analogs[-1])
        bandwidth = pm.InverseGamma("bandwidth", 2.02, 0.102)
        sd = pt.sqrt(pm.InverseGamma("process_variance", 0.001, 0.001))
        beta = pm.HalfFlat("coefficients", shape=(counts.shape[1], model.data.n_basis))

        lag = pt.clip(q - lags[0], 0, len(lags) - 1)
        logits = -pt.constant(distances)[lag] / (2 * bandwidth)
        weights = pt.special.softmax(pt.where(analogs <= pt.maximum(m, 1), logits, -1e30), axis=1)
        mean = (weights[:, :, None] * beta[pt.constant(years)[lag]]).sum(axis=1)
        # The bias correction, by linear interpolation in a table.
        position = pt.maximum((mean / sd - knots[0]) / 0.01, 0)
        left = pt.clip(position.astype("int64"), 0, len(knots) - 2)
        location = locations[left] + (position - left) * (locations[left + 1] - locations[left])
        location = pt.maximum(sd * location, 1e-6)
        normal = pm.logp(pm.Normal.dist(location, sd), beta)
        pm.Potential("process", normal - pt.log(pm.math.invprobit(location / sd)))

        intensity = model.prepared.offset.values[:, None] + model.prepared.basis.values @ beta.T
        pm.Poisson("counts", intensity[seen], observed=counts[seen])
    return graph


def main(spec: str, results: str, *overrides: str) -> None:
    model = eb.read_spec(spec, overrides).model
    has_memory = model.data.has_memory
    chains, length = (2, 400) if has_memory else (4, 1000)  # its draws take far longer
    starts, started = model.starts(chains, np.random.default_rng(1)), []

    def keep_time(**_: Any) -> None:
        started.append(time.perf_counter())
        if started[-1] - started[0] > LIMIT:
            raise TimeoutError

    try:
        with model.graph if has_memory else plain_graph(model):
            # A few draws first, so that the timed run compiles nothing.
            pm.sample(5, tune=5, chains=1, initvals=starts[0], quiet=True)
            run = {"chains": chains, "cores": 2, "initvals": starts, "callback": keep_time}
            posterior = pm.sample(length, tune=length, random_seed=1, quiet=True, **run).posterior
        summary = summarize(posterior.to_dataset())
        measured = posterior.attrs["sampling_time"], summary.ess_bulk.min(), summary.rhat.max()
    except TimeoutError:
        # The best that it could have done: finish now, with every draw independent.
        measured = LIMIT, chains * length, math.nan
    keys = ("sampling_seconds", "min_ess_bulk", "max_rhat")
    Path(results).write_text(json.dumps(dict(zip(keys, measured, strict=True))))


if __name__ == "__main__":
    main(*sys.argv[1:])
