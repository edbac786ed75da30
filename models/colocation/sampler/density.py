"""The compiled density that stands in for the graph's effects and likelihood.

Non-centred effects sample badly where the data say much about them, and centred ones where they
say little. So each is centred as far as a normal approximation to its likelihood suggests.
whitening.py fits that approximation. It affects speed alone: the density is exact for any values.

The sizes in the shapes here are

    n_effects = n_shared + n_local, as `Effects` lays them out
    n_cells   = n_stations * n_zones
    n_values  = n_zones * (2 * n_lengths - 1): one station's part of `Likelihood.cells`

tests/models/colocation/test_colocation_sampler.py holds the density, its Jacobian and its gradient
to the graph's.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from envbayes.inference.logp.compiled import CompiledLogp, Evaluation
from envbayes.models.colocation.data.bands import Bands
from envbayes.models.colocation.data.effects import Effects
from envbayes.models.colocation.graph import mismatch_variance
from envbayes.models.colocation.options import (
    BIAS,
    EFFECT,
    EXPONENT,
    MISMATCH,
    SAMPLING_ERROR,
    SD_NAMES,
)
from envbayes.models.colocation.sampler import kernels
from envbayes.models.colocation.sampler.likelihood import (
    AT_LEVEL,
    AT_LOCAL_SDS,
    AT_NU,
    SCALARS,
    Likelihood,
    log_normaliser,
)


class Centring(NamedTuple):
    """A normal approximation to the likelihood of each scaled effect, x = sd * effect.

    log likelihood(x) = score * x - information * x^2 / 2

    An overpass's effects trade off against its station's values, so their score moves with those:

    score[local] += score_coefficients @ (the station's values - reference)

    With zeros throughout, the effects are non-centred.
    """

    information: np.ndarray  # (n_effects,)
    score: np.ndarray  # (n_effects,)
    reference: np.ndarray  # (n_stations, n_values)
    score_coefficients: np.ndarray  # (n_local, n_values)


class MappedEffects(NamedTuple):
    """The effects at one point, with the intermediate values that their gradient needs."""

    effect: np.ndarray  # (n_effects,): the graph's variable, whose prior is standard normal
    sd: np.ndarray  # (n_effects,): what each is multiplied by
    variance: np.ndarray  # (n_effects,): each effect's, under its prior and the `Centring`
    score: np.ndarray  # (n_effects,): with the stations' shifts
    cells: np.ndarray  # (n_cells, 2 * n_lengths - 1): from `Likelihood.cells`


class ColocationLogp(CompiledLogp):
    """The likelihood and the effects' prior, in partly centred coordinates.

        variance = 1 / (1 + sd^2 * information)
        effect   = sd * score * variance + latent * sqrt(variance)
        logp     = log likelihood(sd * effect) - sum(effect^2) / 2 + sum(log(variance)) / 2

    If the `Centring` were exact, `latent` would be standard normal at any sd, with no funnel. The
    last term is the log Jacobian. The shared effects shift the local ones and not the reverse, so
    the Jacobian is triangular and the shifts add nothing to it.

    Parameters
    ----------
    bands
        The data's sufficient statistics.
    effects
        The layout of the effects.
    names
        The parameters that these data have a use for.

    Attributes
    ----------
    centring : Centring
        All zeros, until `whitening.whitened_target` replaces it.
    station : numpy.ndarray
        (n_local,): the station of each local effect.
    n_read : int
        How many of the inputs' values the likelihood reads.
    """

    def __init__(self, bands: Bands, effects: Effects, names: Collection[str]) -> None:
        self.likelihood = Likelihood(bands, effects, names)
        inputs = list(self.likelihood.inputs)
        if EXPONENT in names:  # the mismatch variance needs this, though the likelihood does not
            inputs.append(SAMPLING_ERROR)
        super().__init__([EFFECT, MISMATCH, BIAS], inputs)
        self.bands, self.effects = bands, effects
        self.n_read = int(self.likelihood.used.sum())
        self.n_latent = len(effects.sd_index)

        n_stations, n_zones, n_lengths = effects.shape
        n_local = self.n_latent - effects.n_shared
        n_values = n_zones * (2 * n_lengths - 1)
        overpass_station = bands.cell[: effects.n_overpasses] // n_zones
        self.station = np.resize(overpass_station, n_local)
        self.centring = Centring(
            information=np.zeros(self.n_latent),
            score=np.zeros(self.n_latent),
            reference=np.zeros((n_stations, n_values)),
            score_coefficients=np.zeros((n_local, n_values)),
        )

    def map_effects(self, latent: np.ndarray, full_params: np.ndarray) -> MappedEffects:
        """Map the latent coordinates to the effects, by the formulas of the class.

        `latent` is (n_effects,), and `full_params` is from `Likelihood.full_params`.
        """
        centring, local = self.centring, self.effects.local
        sd = full_params[self.effects.sd_index]
        variance = 1 / (1 + sd**2 * centring.information)
        score = centring.score.copy()
        effect = sd * score * variance + latent * np.sqrt(variance)

        # The cells read only the shared effects, which are final here.
        cells = self.likelihood.cells(effect * sd, full_params)
        departure = cells.reshape(centring.reference.shape) - centring.reference
        shift = kernels.station_shift(centring.score_coefficients, self.station, departure)
        score[local] += shift
        effect[local] += sd[local] * variance[local] * shift
        return MappedEffects(effect, sd, variance, score, cells)

    def evaluate(self, latent: np.ndarray, params: np.ndarray) -> Evaluation:
        likelihood, effects, centring = self.likelihood, self.effects, self.centring
        local = effects.local
        full_params = likelihood.full_params(params[: self.n_read])
        mapped = self.map_effects(latent, full_params)
        effect, sd, variance = mapped.effect, mapped.sd, mapped.variance

        terms, grad_cells, grad_local, grad_params = likelihood(
            mapped.cells, (effect * sd)[local], full_params
        )
        normalisers = log_normaliser(full_params[AT_NU], likelihood.counts)
        logp = terms.sum() + likelihood.repeats @ normalisers
        logp += (np.log(variance).sum() - effect @ effect) / 2

        # The chain rule. First, the cells act through the local effects' shifts as well.
        grad_shift = (grad_local * sd[local] - effect[local]) * (sd * variance)[local]
        grad_values = grad_cells.reshape(centring.reference.shape)  # a view, added to in place
        kernels.station_shift_grad(
            centring.score_coefficients, self.station, grad_shift, grad_values
        )

        # Back through `Likelihood.cells`, to sd * effect and then to the effects with their prior.
        n_lengths = len(effects.position)
        grad_curves, grad_logits = grad_cells[:, :n_lengths], grad_cells[:, n_lengths:]
        grad_scaled = np.concatenate(
            [grad_curves.ravel() @ effects.design, grad_logits.ravel(), grad_local]
        )
        grad_effect = grad_scaled * sd - effect

        # The parameters that act through the effects or the cells.
        grad_sd = self._grad_sd(mapped, grad_scaled, grad_effect)
        grad_params[: len(SD_NAMES)] = np.bincount(effects.sd_index, grad_sd, len(SD_NAMES))
        grad_by_length = grad_curves.sum(axis=0)
        grad_params[AT_LEVEL] = grad_by_length.sum()
        grad_params[AT_LOCAL_SDS] -= full_params[AT_LOCAL_SDS] * (effects.excess @ grad_by_length)
        correlation = full_params[likelihood.correlations]
        grad_logit = grad_logits.sum(axis=0)
        grad_params[likelihood.correlations] = grad_logit / (correlation * (1 - correlation))
        grad_inputs = np.zeros(len(params))
        grad_inputs[: self.n_read] = grad_params[likelihood.used]
        return logp, grad_effect * np.sqrt(variance), grad_inputs

    def variables(self, latent: np.ndarray, params: np.ndarray) -> Mapping[str, np.ndarray]:
        shape = self.effects.shape[:2]
        full_params = self.likelihood.full_params(params[: self.n_read])
        named = dict(zip(SCALARS, full_params, strict=False))
        if SAMPLING_ERROR in self.inputs:
            named[SAMPLING_ERROR] = params[self.n_read :].reshape(2, *shape)
        named[EFFECT] = self.map_effects(latent, full_params).effect
        return {
            MISMATCH: mismatch_variance(np, self.bands, self.effects, named),
            BIAS: self.bands.unit * full_params[self.likelihood.biases].reshape(shape),
            EFFECT: named[EFFECT],
        }

    def _grad_sd(
        self, mapped: MappedEffects, grad_scaled: np.ndarray, grad_effect: np.ndarray
    ) -> np.ndarray:
        """The gradient in each effect's sd, with `latent` held. All arrays are (n_effects,).

        rate            = -d log(sqrt(variance)) / d sd = sd * information * variance
        d effect / d sd = score * variance * (1 - rate * sd) - rate * effect

        The sd acts in three ways: it scales the effect, moves it, and changes the log Jacobian.
        """
        effect, sd, variance = mapped.effect, mapped.sd, mapped.variance
        rate = sd * self.centring.information * variance
        d_effect = mapped.score * variance * (1 - rate * sd) - rate * effect
        return grad_scaled * effect + grad_effect * d_effect - rate
