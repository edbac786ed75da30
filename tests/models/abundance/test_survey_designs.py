"""The simulation of Conn, Johnson and Boveng (2015): balanced against convenience sampling."""

import numpy as np
import pandas as pd
import pytest

import envbayes as eb
from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.abundance import simulate

FORMULA = "x1 * x2 + I(x1**2) + I(x2**2)"  # x3 is withheld
FORMS = {
    "GLM": {"formula": FORMULA},
    "GAM": {"smooth": ["x1", "x2"]},
    "Spatial": {"formula": FORMULA, "spatial": "rsr"},
}


def test_the_designs_differ_only_in_where_they_look():
    balanced, near = (simulate(design=design, seed=1) for design in ("balanced", "convenience"))
    assert balanced.truth.equals(near.truth)
    balanced, near = (one.cells.dropna() for one in (balanced, near))
    assert len(balanced) == len(near) == 45
    assert balanced.groupby([balanced.x // 8, balanced.y // 8]).size().between(1, 4).all()
    assert (near[["x", "y"]].std() < 0.85 * balanced[["x", "y"]].std()).all()


def study(seed):
    rows = []
    for design in ("balanced", "convenience"):
        made = simulate(design=design, seed=seed)
        for form, options in FORMS.items():
            model = eb.Abundance(made.cells, **options)
            fit = model.fit(seed=seed, chains=1, cores=1, draws=800, tune=250, progressbar=False)
            totals, animals = fit.totals().loc["all cells"], made.truth["abundance"].to_numpy()
            for part, some in (("total", slice(None)), ("inside_hull", fit.cells().inside_hull)):
                row, truth = totals.loc[part], animals[some].sum()
                error, covered = row.q50 / truth - 1, row.lower <= truth <= row.upper
                rows.append((form, design, part, error, covered, row.n_cells))
    return pd.DataFrame(rows, columns=["form", "design", "part", "error", "covered", "cells"])


@pytest.mark.validation
def test_the_hull_removes_the_bias_of_a_convenience_sample():
    results = pd.concat(run_jobs(study, range(100), Sampler(), "Landscapes", False, study))
    table = results.groupby(["form", "design", "part"]).agg(
        bias=("error", "mean"),
        se=("error", "sem"),
        median=("error", "median"),
        absolute=("error", lambda errors: np.abs(errors).mean()),
        coverage=("covered", "mean"),
        cells=("cells", "mean"),
    )
    print(table.round(3).to_string())
    near = table.loc["GLM", "convenience"]
    assert near.bias["total"] > table.bias["GLM", "balanced", "total"]
    assert abs(near.bias["inside_hull"]) < min(0.1, near.bias["total"] / 2)
    assert near.absolute["inside_hull"] < near.absolute["total"]
