"""The analog model's checked data: counts, forcing, and the values of its whole numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from envbayes.data.core.errors import InputError, Problems, listing
from envbayes.inference.core.priors import Prior, PriorOrConstant
from envbayes.inference.core.support import Support, prior_grid
from envbayes.inference.distributions.families import get_family
from envbayes.inference.distributions.family import Family
from envbayes.inference.forecast.data import ForecastData
from envbayes.inference.forecast.split import Split
from envbayes.models.analog.data.forcing import Embedding, Forcing, View
from envbayes.models.analog.options import (
    PAPER_MAX_ANALOGS,
    PARAMETERS,
    AnalogOptions,
    family_parameter_names,
)

MIN_MONTHS_APART = 12  # nearer surveys share their trajectory, and would be analogs for that alone
SHARED_PARAMETERS = ("n_lags", "bandwidth", "process_variance")


class Latents(NamedTuple):
    """The shape of the latent coefficients, which a variant settles from the counts."""

    times: np.ndarray  # the ticks that have coefficients, and can be analogs
    n_basis: int
    notes: tuple[str, ...] = ()


class IntegerRange(NamedTuple):
    """The values of a whole-number parameter that the data and options allow, and why."""

    support: Support
    reason: str


@dataclass(frozen=True, eq=False, kw_only=True)
class AnalogData(ForecastData):
    """The data of an analog forecast.

    Attributes
    ----------
    forcing
        The forcing, with the months that the forecast may see.
    family
        The counts' distribution, with the identity link.
    times
        The ticks that have coefficients. They are the candidates for analogs.
    n_basis, n_eofs
        The number of the counts' spatial patterns, and of the forcing's modes.
    views, n_neighbours
        What `basis_index` and `neighbour_index` pick from.
    embeddings
        Every reduction of the forcing that those two can pick.
    has_memory
        Whether each time follows from earlier ones, and so takes its analogs only from them.
    default_priors
        The default of each parameter that is in use.
    grids
        The values that each whole-number parameter can take under its prior.
    """

    forcing: Forcing
    family: Family
    times: np.ndarray
    n_basis: int
    n_eofs: int
    views: Sequence[View]
    n_neighbours: Sequence[int]
    embeddings: Sequence[Embedding]
    has_memory: bool
    default_priors: Mapping[str, PriorOrConstant]
    grids: Mapping[str, np.ndarray]

    def allowed(self, ticks: Sequence[int] | np.ndarray, predicted: bool = False) -> np.ndarray:
        """A mask (tick, candidate) of the analogs allowed to training or `predicted` times."""
        months = self.split.timeline.months
        apart = np.abs(months(ticks)[:, None] - months(self.times)) >= MIN_MONTHS_APART
        if self.has_memory and not (predicted and self.split.options.hindcast):
            return apart & np.array([self.split.known(self.times, tick) for tick in ticks])
        return apart

    def trajectory_ends(self, ticks: ArrayLike, n_lags: int) -> np.ndarray:
        """The row of the forcing at which each time's trajectory ends. Refuses one with gaps."""
        origins = self.split.origins(ticks)
        self.forcing.require(origins, n_lags)
        return origins - self.forcing.months[0]


def build_data(
    counts: xr.DataArray,
    field: xr.DataArray,
    split: Split,
    latents: Latents,
    options: AnalogOptions,
    *,
    has_memory: bool,
    variant_priors: Mapping[str, PriorOrConstant],
    given_priors: Mapping[str, PriorOrConstant],
) -> AnalogData:
    """Check the forcing against the counts. The prior on `n_lags` says how much of it is needed."""
    assert options.family and options.distance, "the variant gives their defaults"
    family = get_family(options.family, link="identity")
    views = [View(*pair) for pair in product(options.forcing_basis, options.distance)]
    embeddings = list(
        dict.fromkeys(view.embedding(n) for view in views for n in options.n_neighbours)
    )
    on_the_way = split.between(split.times[-1], split.target)
    origins = split.origins([*latents.times, *on_the_way, split.target])
    forcing = Forcing(field, int(origins.max()), options.base_period)
    notes = [*split.notes, *latents.notes, *forcing.notes]

    ranges = _integer_ranges(split, views, embeddings, options.n_neighbours)
    defaults = _default_priors(family, ranges, variant_priors)
    problems = Problems()
    for name in given_priors:
        if name not in defaults:
            problems.add(
                f"priors.{name}: is no parameter of the {options.variant} variant with these "
                f"options, which has {listing(defaults, limit=20)}. Remove it."
            )
    grids = {}
    for name, (support, reason) in ranges.items():
        try:
            grids[name], cut = prior_grid(given_priors.get(name, defaults[name]), support)
        except InputError as error:
            problems.add(f"priors.{name}: {error} {reason}")
            continue
        if cut > 1e-4:
            notes.append(
                f"The prior on {name} was cut to {support}, which removed {cut:.2%} of it."
            )
    with problems.gather():
        forcing.require(origins, grids.get("n_lags", [1])[-1])
        forcing.check_base_period()
        n_eofs = forcing.count_modes(options.n_eofs, embeddings)
    problems.raise_any()

    return AnalogData(
        arrays={"counts": counts, "forcing": field},
        notes=tuple(notes),
        counts=counts,
        split=split,
        forcing=forcing,
        family=family,
        times=latents.times,
        n_basis=latents.n_basis,
        n_eofs=n_eofs,
        views=views,
        n_neighbours=options.n_neighbours,
        embeddings=embeddings,
        has_memory=has_memory,
        default_priors=defaults,
        grids=grids,
    )


def _integer_ranges(
    split: Split,
    views: Sequence[View],
    embeddings: Sequence[Embedding],
    n_neighbours: Sequence[int],
) -> dict[str, IntegerRange]:
    def between(lower: int, upper: float, reason: str) -> IntegerRange:
        return IntegerRange(Support(lower, upper, whole=True), reason)

    n_times = len(split.times)
    noun = split.timeline.noun
    compares_shapes = any(view.distance == "procrustes" for view in views)
    ranges = {
        "n_lags": between(3 if compares_shapes else 1, np.inf, "A shape needs three points."),
        "n_analogs": between(
            1, n_times - 1, f"With {n_times} training {noun}s, each has {n_times - 1} others."
        ),
    }
    if len(views) > 1:
        choices = listing((" with ".join(view) for view in views), limit=10)
        ranges["basis_index"] = between(0, len(views) - 1, f"It picks from: {choices}.")
    if len(n_neighbours) > 1 and any(embedding.n_neighbours for embedding in embeddings):
        reason = f"It picks from: {listing(n_neighbours, 12)}."
        ranges["neighbour_index"] = between(0, len(n_neighbours) - 1, reason)
    return ranges


def _default_priors(
    family: Family,
    ranges: Mapping[str, IntegerRange],
    variant_priors: Mapping[str, PriorOrConstant],
) -> dict[str, PriorOrConstant]:
    names = [*SHARED_PARAMETERS, *family_parameter_names(family)]
    priors = {name: PARAMETERS[name].default for name in names} | dict(variant_priors)
    for name, (support, _) in ranges.items():
        if name != "n_lags":  # which has no upper end
            upper = min(support.upper, PAPER_MAX_ANALOGS) if name == "n_analogs" else support.upper
            priors[name] = Prior("DiscreteUniform", lower=support.lower, upper=upper)
    return {name: priors[name] for name in PARAMETERS if name in priors}
