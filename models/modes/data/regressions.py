"""The responses and the design of the regressions, once the modes are known."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.models.modes.data.terms import Terms


@dataclass(frozen=True, eq=False, kw_only=True)
class Regressions:
    """One regression for each mode, all on the same design.

    Attributes
    ----------
    series
        The responses, (mode, time).
    design
        (time, term). Under maximum likelihood, it has every term that a mode may choose.
    n_harmonics
        How many harmonics of the yearly cycle the design has.
    terms
        What builds the design for other months.
    """

    series: np.ndarray
    design: pd.DataFrame
    n_harmonics: int
    terms: Terms

    @property
    def effect_terms(self) -> list[str]:
        """The terms whose effects are reported and mapped: the indices, events and trend."""
        return self.terms.effect_terms(self.design)


def build_regressions(terms: Terms, prepared: xr.Dataset) -> Regressions:
    """Join the modes' series in `prepared` to a design with the harmonics that it records."""
    n_harmonics = int(prepared.attrs.get("harmonics", terms.max_harmonics))
    return Regressions(
        series=prepared["series"].to_numpy(),
        design=terms.design(terms.months, n_harmonics),
        n_harmonics=n_harmonics,
        terms=terms,
    )
