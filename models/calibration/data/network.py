"""Refuses options and priors that do not suit the data."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from envbayes.data.core.errors import InputError, Problems, listing, suggest
from envbayes.data.tables.formulas import check_rank
from envbayes.inference.core.priors import Prior, split_prior
from envbayes.models.calibration import options as names
from envbayes.models.calibration.data import bases, limits
from envbayes.models.calibration.graph import marginal as graph

if TYPE_CHECKING:
    from envbayes.models.calibration.model import Calibration


def check_model(model: Calibration) -> None:
    options, problems, trends = model.options, Problems(), model.data.get("trends")
    if trends is not None:
        if options.n_basis is not None:
            problems.add("options.n_basis: the trends are given. Remove it, or them.")
        with problems.gather():
            bases.Basis(xr.Dataset(), trends)(model.table["time"].to_numpy())
    usual = [f"V{n + 1}" for n in range(limits.most_functions(model))]
    fields = [names.CONSTANT, *(usual if trends is None else trends["basis"].values)]
    given = options.field_covariates
    for field in given if isinstance(given, dict) else [names.CONSTANT]:
        if field not in fields:
            problems.add(f"field_covariates: has no function '{field}'. {suggest(field, fields)}")
            continue
        design = model.sites.design(field, model.sites.table)
        with problems.gather():
            check_rank(design.to_numpy(), [*design], "site", "options.field_covariates")
    with problems.gather():
        columns = np.vstack([np.ones((1, *model.y.shape)), model.outputs])[:, ~np.isnan(model.y)]
        check_rank(columns.T, ["Intercept", *model.output_names], "reading", "model_output")
    unused = [names.GAMMA] * (not model.output_names) + [names.FIELD[2]] * (
        not options.field_nugget
    )
    model.note_unused(model.parameters.keys() - unused)
    for name, prior in model.given_priors.items():
        if not options.bayesian and (isinstance(prior, Prior) or name not in names.COVARIANCE):
            problems.add(f"priors.{name}: maximum likelihood can only fix a range or a variance.")
    problems.raise_any()
    limits.check_work(model)


def check_lengths(model: Calibration) -> None:
    """It waits for the basis, which decides how many fields there are."""
    for name, prior in model.given_priors.items():
        if len(split_prior(prior)) not in (1, model.size_of(name)):
            labels = model.coords[graph.DIMS[name][0]]
            raise InputError(
                f"priors.{name}: give one value, or one for each of {listing(labels, 20)}."
            )
