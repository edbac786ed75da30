"""The checks of a cylindrical fit. `probabilities` is (n_classes, n_sites), in the data's order."""

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import listing
from envbayes.data.space.circular import unwrapped
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.potts.constant import path_error
from envbayes.inference.potts.em import MIN_CLASS, Parameters
from envbayes.models.cylindrical.data.emission import CylindricalEmission
from envbayes.models.cylindrical.data.sites import CylindricalData
from envbayes.models.cylindrical.narrative import BASELINE_NAMES
from envbayes.models.cylindrical.options import SPATIAL
from envbayes.models.cylindrical.sampler.selection import Selection
from envbayes.models.cylindrical.sampler.splits import MAX_DISPUTED, MAX_GAP, disputed_share

MAX_PATH_ERROR = 0.5  # in posterior sds
MAX_CORRELATION = 0.15  # with eight neighbours, it widens a mean's interval by about half
OUTLIER_FACTOR, FAST_QUANTILE = 2.5, 0.9  # a Rayleigh speed passes that once in two million
N_STANDARD_ERRORS = 3.5  # that a correlation must also pass, which matters on a small map


def check_baseline(selection: Selection) -> Check:
    """Check that the field is borne out against one class, and against scattered classes."""
    gains = pd.Series(selection.baselines) - selection.bic[selection.n_classes]
    name = str(gains.idxmin())
    verdict = "better" if gains[name] > 0 else "worse"
    return Check(
        "baseline",
        bool(gains[name] > 0),
        f"The BIC is {abs(gains[name]):,.0f} {verdict} than that of {BASELINE_NAMES[name]}.",
        "The classes are not regions of the map, which may well be one regime. Add 1 to "
        "`n_classes`, or try another `direction_family` or `speed_family`.",
    )


def check_outliers(data: CylindricalData) -> Check:
    """Check that no vector is far faster than both the map's fast ones and its own neighbours."""
    emission, matrix = data.emission, data.neighbours.matrix
    speed = np.nan_to_num(emission.speed)
    limit = OUTLIER_FACTOR * np.quantile(speed[emission.has_speed], FAST_QUANTILE)
    outliers = []
    for site in np.flatnonzero(speed > limit):
        around = matrix.indices[matrix.indptr[site] : matrix.indptr[site + 1]]
        around = around[np.isfinite(emission.speed[around])]
        if not len(around) or speed[site] > OUTLIER_FACTOR * np.median(speed[around]):
            outliers.append(data.ids[site])
    speeds = f"{limit:.3g} {data.units}".strip()
    detail = f"Sites faster than {speeds} and {OUTLIER_FACTOR} times their neighbours"
    return Check(
        "outliers",
        not outliers,
        f"{detail}: {listing(outliers) or 'none'}.",
        "Even a few such vectors take a class of their own, or widen another. If they are errors, "
        "flag or remove them.",
    )


def check_independence(
    data: CylindricalData, estimates: Parameters, probabilities: np.ndarray
) -> Check:
    """Check that neighbours in one class are no more alike than any two of its sites.

    The measure is the correlation of their ranks within the class, which outliers cannot sway.
    """
    emission, pairs = data.emission, data.neighbours.pairs
    labels = probabilities.argmax(axis=0)
    offsets = unwrapped(emission.direction - estimates["location"][labels], 0.0)
    values = pd.DataFrame({"directions": offsets, "speeds": emission.speed})[emission.complete]
    by_class = values.groupby(labels[emission.complete])
    ranks = ((by_class.rank() - 0.5) / by_class.transform("count") - 0.5).reindex(
        range(len(labels))
    )
    alike = pairs[emission.complete[pairs].all(axis=1) & (np.ptp(labels[pairs], axis=1) == 0)]
    n_pairs = max(len(alike), 1)
    # A uniform rank has a variance of 1 / 12.
    correlations = 12 * ranks.to_numpy()[alike].prod(axis=1).sum(axis=0) / n_pairs
    limit = max(MAX_CORRELATION, N_STANDARD_ERRORS / np.sqrt(n_pairs))
    return Check(
        "independence",
        bool(correlations.max() <= limit),
        f"Within a class, neighbours' {values.columns[correlations.argmax()]} have a rank "
        f"correlation of {correlations.max():.2f}; it should be at most {limit:.2f}.",
        "The flow varies smoothly within the classes. Read them as a summary of the map, not as "
        "distinct regimes: their intervals are too narrow, and their borders too certain.",
    )


def check_classes(
    emission: CylindricalEmission, estimates: Parameters, probabilities: np.ndarray
) -> Check:
    """Check that no class is tiny or has collapsed."""
    smallest = (probabilities @ emission.observed).min()
    collapsed = emission.degenerate(estimates)
    if collapsed:
        detail = "A class has collapsed onto tied values."
    else:
        detail = (
            f"The smallest class has {smallest:,.1f} observed sites; it should have {MIN_CLASS} or "
            "more."
        )
    passed = bool(smallest >= MIN_CLASS and not collapsed)
    return Check("classes", passed, detail, "That class is spurious. Lower `n_classes`.")


def check_labels(chain_probabilities: np.ndarray) -> Check:
    """Check that the chains agree on the map, from (chain, class, site) probabilities."""
    disputed = disputed_share(chain_probabilities)
    return Check(
        "labels",
        bool(disputed <= MAX_DISPUTED),
        f"The chains' class probabilities differ by over {MAX_GAP} at {disputed:.1%} of the sites; "
        f"that should be at most {MAX_DISPUTED:.0%}.",
        "They split the map in different ways, which the estimates blur together. If the chains "
        "were short, raise `sweeps`. Otherwise more draws will not help, whatever R-hat advises: "
        "lower `n_classes`, or rely only on the sites whose `probability` is high.",
    )


def check_normalising_constant(
    path: xr.DataArray, agreements: np.ndarray, spatial: np.ndarray
) -> Check:
    """Check the error that `path` leaves, given the draws of the agreement and the dependence."""
    error = path_error(path, agreements) / spatial.std()
    return Check(
        "normalising_constant",
        bool(error <= MAX_PATH_ERROR),
        f"Simulating it leaves an error of {error:.2f} posterior sds in {SPATIAL}; that should be "
        f"at most {MAX_PATH_ERROR}.",
        "Raise `path_effort`.",
    )
