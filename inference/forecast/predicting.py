"""A fit that predicts the counts of any time, and their totals."""

from abc import abstractmethod
from typing import Self

import numpy as np
import xarray as xr

from envbayes.data.core.errors import log
from envbayes.data.readers.counts import natural_order
from envbayes.inference.core.fit import Fit
from envbayes.inference.core.model import Model
from envbayes.inference.diagnostics.scores import Prediction
from envbayes.inference.forecast.split import Split, TimeLike
from envbayes.inference.mcmc.settings import Sampler

CALIBRATION, FORECAST, BASELINE, PIT, INDEX = range(5)  # separate streams of random numbers
ALL_SITES = "all sites"


class PredictingFit[ModelT: Model](Fit[ModelT]):
    """Keeps each time's prediction, and fits the model again for a time that it has seen.

    Attributes
    ----------
    split
        The model's training times and target.
    """

    def __init__(self, model: ModelT, idata: xr.DataTree, sampler: Sampler) -> None:
        super().__init__(model, idata, sampler)
        self.split: Split = model.data.split
        self._refits: dict[int, Self] = {}
        self._predictions: dict[int, Prediction] = {}

    def fit_for(self, time: TimeLike | None) -> tuple[Self, int]:
        """Find a fit that can predict a time without having seen it.

        Parameters
        ----------
        time
            A year or a date. By default, the model's target.

        Returns
        -------
        fit : ForecastFit
            This fit, or one with that time as its target, which is made once.
        tick : int
            The time, as a tick of `split.timeline`.
        """
        model, split = self.model, self.split
        tick = split.target if time is None else split.timeline.parse(time)
        if tick == split.target or (tick > split.target and not split.options.hindcast):
            return self, tick
        if tick not in self._refits:
            target = split.timeline.label(tick)
            other = model.with_options(target=target)
            log.warning(
                "This fit is for %s. Fitting again with target=%r.", split.target_label, target
            )
            self._refits[tick] = other.fit(progressbar=False, **self.sampler.model_dump())
        return self._refits[tick], tick

    def prediction(self, tick: int) -> Prediction:
        """The result of `predict` under the fit's seed, which is worked out once.

        Parameters
        ----------
        tick
            The target or a later time, as a tick of `split.timeline`.

        Returns
        -------
        Prediction
            The mean (site,) and draws (site, draw) of the counts at the training sites.
        """
        if tick not in self._predictions:
            self._predictions[tick] = self.predict(tick, self.rng(FORECAST, tick))
        return self._predictions[tick]

    def _regions(self) -> list[tuple[str, np.ndarray]]:
        """The name of each row of `totals`, with a mask of its sites."""
        training = self.split.training
        groups = [(ALL_SITES, np.ones(training.sizes["site"], dtype=bool))]
        if "region" in training.coords:
            regions = training.region.to_numpy()
            groups += [(name, regions == name) for name in sorted(set(regions), key=natural_order)]
        return groups

    # What a model supplies.

    @abstractmethod
    def predict(self, tick: int, rng: np.random.Generator) -> Prediction:
        """Draw from the posterior predictive distribution of one time's counts.

        Parameters
        ----------
        tick
            The target or a later time, as a tick of `split.timeline`.
        rng
            The source of the draws.

        Returns
        -------
        Prediction
            The mean (site,) and draws (site, draw) of the counts at the training sites.
        """

    def total(self, tick: int, sites: np.ndarray) -> Prediction:
        """Forecast the sum over some sites. Override it if the draws are not jointly calibrated.

        Parameters
        ----------
        tick
            The target or a later time, as a tick of `split.timeline`.
        sites
            A mask of the training sites.

        Returns
        -------
        Prediction
            The mean (1,) and draws (1, draw) of the sum.
        """
        mean = self.prediction(tick).mean
        draws = self.prediction(tick).draws
        total = draws.sum(axis=0, where=sites[:, None], keepdims=True)
        return Prediction(mean[sites].sum(keepdims=True), total)
