"""A fit of the earlier form, which forecasts as it did when it was saved."""

from functools import cached_property
from typing import cast

import numpy as np
from threadpoolctl import threadpool_limits

from envbayes.inference.forecast.narrative import span
from envbayes.inference.forecast.predicting import FORECAST
from envbayes.inference.reporting.report import Report
from envbayes.models.analog import narrative
from envbayes.models.analog.data.search import Search
from envbayes.models.analog.legacy.history import Basis, History
from envbayes.models.analog.legacy.prediction import (
    Analogs,
    Decomposition,
    decompose,
    run_forward,
)
from envbayes.models.analog.legacy.sampler.density import Density
from envbayes.models.analog.prediction import Terms
from envbayes.models.analog.results.terms import TermsFit


class LegacyFit(TermsFit):
    """A default fit that was saved in formats 2 to 5."""

    def finish(self, progressbar: bool) -> None:
        time, site = np.nonzero(History.of(self.model.data).seen)
        self.label_observations(site, self.model.data.times[time])

    def build_report(self) -> Report:
        n_basis = self.model.prepared.sizes["component"]
        method = (
            f"Counts from {span(self.split)} gave each site its level. Departures from it were "
            f"smoothed with {n_basis} spatial patterns, and split into an analog term and an "
            "anomaly that fades."
        )
        section = narrative.contributions_section(self.plot_contributions())
        return self._analog_report(self._findings(), [section], method)

    def _forcing_share(self) -> np.ndarray:
        return self._past.forcing_share

    @cached_property
    def _past(self) -> Decomposition:
        with threadpool_limits(1):
            density = Density.of(self.model.data, self.model.prepared, self._search.neighbours)
            return decompose(self.model.data, density, self.scalars, self.draws("coefficients"))

    @cached_property
    def _outlooks(self) -> dict[int, Terms]:
        return {}

    def _terms(self, tick: int) -> Terms:
        if tick not in self._outlooks:
            ticks = [*self.split.between(self.split.times[-1], tick), tick]
            path = {int(step): self._analogs_of(step) for step in ticks}
            with threadpool_limits(1):
                self._outlooks[tick] = run_forward(
                    self.model.data,
                    Basis.of(self.model.prepared),
                    self.scalars,
                    self.draws("coefficients"),
                    self._past,
                    path,
                    self.rng(FORECAST, tick),
                )
        return self._outlooks[tick]

    def _analogs_of(self, tick: int) -> Analogs:
        weights, distances = cast("Search", self._search).weights(tick, self.scalars)
        return Analogs(weights, (weights * distances).sum(axis=1))
