"""What the answer would be under departures from the model that leave no trace in the ages.

Each gives the same expected kill as the fit does, so no check can find it.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from envbayes.inference.diagnostics.summary import describe_draws
from envbayes.models.harvest.options import RATIO
from envbayes.models.harvest.prediction.population import Population
from envbayes.models.harvest.sampler import kernels
from envbayes.models.harvest.sampler.density import life_table

JUVENILE_SHARE = "juvenile_share"
AS_FITTED = "as fitted"
OLD_HUNTED_MORE = "an adult's risk rises 10% with each year of age"
OLD_HUNTED_LESS = "an adult's risk falls 10% with each year of age"
HARD_FIRST_YEAR = "juveniles survive 20% less than the adults' curve implies"
JUVENILES_MISSED = "20% of the killed juveniles are missed"


class Departure(NamedTuple):
    """Three factors, each of which is 1 in the model.

    Attributes
    ----------
    risk
        By which an adult's odds of being killed grow with each year of age.
    survival
        The juveniles' survival to adulthood, over that of the fitted curve.
    reporting
        A killed juvenile's probability of being aged, over an adult's.
    """

    risk: float = 1.0
    survival: float = 1.0
    reporting: float = 1.0


SCENARIOS = {
    AS_FITTED: Departure(),
    OLD_HUNTED_MORE: Departure(risk=1.1),
    OLD_HUNTED_LESS: Departure(risk=0.9),
    HARD_FIRST_YEAR: Departure(survival=0.8),
    JUVENILES_MISSED: Departure(reporting=0.8),
}


def scenario_table(population: Population, prob: float) -> pd.DataFrame:
    """The juveniles' share and the harvest ratio, by `scenario` and `quantity`."""
    tables = {
        name: describe_draws(_answers(population, departure), [JUVENILE_SHARE, RATIO], prob)
        for name, departure in SCENARIOS.items()
    }
    return pd.concat(tables, names=["scenario", "quantity"]).reset_index()


def _answers(population: Population, departure: Departure) -> np.ndarray:
    """(draw, 2): the juveniles' share, and their harvest probability over the youngest adults'."""
    classes, fitted = population.classes, population.shares
    # Both a risk that rises with age and growth divide the number of age a by factor^a.
    growth = population.growth * departure.risk
    sizes = kernels.stable_shares(population.rates, growth, life_table(classes))
    sizes[:, classes.juvenile] /= departure.survival
    juveniles = sizes[:, classes.juvenile].sum(axis=1)

    # The same kill from more juveniles for each young adult means lower odds of being killed.
    youngest_adults = classes.n_juvenile
    more_juveniles = juveniles / population.juvenile_share
    more_adults = sizes[:, youngest_adults] / fitted[:, youngest_adults]
    factor = more_adults / more_juveniles / departure.reporting
    if population.odds:
        factor /= 1 + (factor - 1) * population.rates[:, kernels.JUVENILE]
    return np.column_stack([juveniles / sizes.sum(axis=1), factor * population.ratio])
