"""Compiled loops of the Matérn fields' density, in the coordinates that NUTS samples.

The fields are the rows of a (layer, node) array: the spatial one, and then one for each time, if
there are such. Their prior precision is the Kronecker product of a tridiagonal (layer, layer)
matrix with that of a Matérn field of sd 1. `bands` is that matrix's diagonal, followed by the
entries beside it, so it has shape (2 * layer - 1,).
"""

import math
from typing import NamedTuple

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.inference.distributions.math_kernels import dot, log

RANGE, SD, TIME_SD, CORRELATION = range(4)  # the elements of `params`


class Elements(NamedTuple):
    """A mesh's lumped mass C, its stiffness G in compressed rows, and the eigenvalues of G / C."""

    mass: np.ndarray
    starts: np.ndarray
    columns: np.ndarray
    entries: np.ndarray
    eigenvalues: np.ndarray


@kernel
def layer_precision(params: np.ndarray, gaps: np.ndarray, n_layers: int) -> np.ndarray:
    """The layers' precision matrix, half its log determinant, and the derivatives of both.

    layer[0] has sd params[SD]. The others have sd params[TIME_SD], and each has the correlation
    params[CORRELATION]**gap with the one before it. `gaps` is empty if they are independent.

    The result is (4, 2 * n_layers). Row 0 is `bands` and then that half log determinant. The rows
    SD, TIME_SD and CORRELATION are its derivatives in those parameters.
    """
    rows = np.zeros((4, 2 * n_layers))
    sd, time_sd, correlation = params[SD], params[TIME_SD], params[CORRELATION]
    rows[0, 0], rows[SD, 0] = sd**-2, -2 * sd**-3
    rows[0, -1] = -math.log(sd) - (n_layers - 1) * math.log(time_sd)
    rows[SD, -1], rows[TIME_SD, -1] = -1 / sd, -(n_layers - 1) / time_sd
    for layer in range(1, n_layers):
        rows[0, layer] = time_sd**-2
    for step in range(len(gaps)):
        lag = correlation ** gaps[step]
        grad_lag, rest = gaps[step] * lag / correlation, 1 - lag * lag
        scale = 1 / (rest * time_sd**2)
        for layer in (step + 1, step + 2):
            rows[0, layer] += lag * lag * scale
            rows[CORRELATION, layer] += 2 * lag * scale / rest * grad_lag
        rows[0, n_layers + step + 1] = -lag * scale
        rows[CORRELATION, n_layers + step + 1] = -(1 + lag * lag) * scale / rest * grad_lag
        rows[0, -1] -= math.log(rest) / 2
        rows[CORRELATION, -1] += lag / rest * grad_lag
    for band in range(1, 2 * n_layers - 1):
        rows[TIME_SD, band] = -2 * rows[0, band] / time_sd
    return rows


@kernel
def unwhiten(
    latent: np.ndarray, linear: np.ndarray, coupling: np.ndarray, diagonal: np.ndarray, sd: float
) -> np.ndarray:
    """Map standard normal coordinates to the fields along their axes. All are (layer, axis).

    rotated[k] = (linear[k] - coupling[k] * rotated[0]) / diagonal[k]
                 + sd * latent[k] / sqrt(diagonal[k])

    The first row of `coupling` is zero.
    """
    rotated = np.zeros(latent.shape)
    for k in range(len(latent)):
        for j in range(latent.shape[1]):
            centre = (linear[k, j] - coupling[k, j] * rotated[0, j]) / diagonal[k, j]
            rotated[k, j] = centre + sd * latent[k, j] / math.sqrt(diagonal[k, j])
    return rotated


@kernel
def pull_back(
    grad_rotated: np.ndarray,
    rotated: np.ndarray,
    latent: np.ndarray,
    coupling: np.ndarray,
    diagonal: np.ndarray,
    sd: float,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, float]:
    """The log Jacobian of `unwhiten`, and the gradients of that plus a function of its result.

    `grad_rotated` is that function's gradient, and is overwritten. The gradients that follow the
    log Jacobian are in `latent`, `linear`, `diagonal` and the log of `sd`.
    """
    grad, grad_diagonal = np.empty(latent.shape), np.empty(latent.shape)
    log_jacobian, grad_log_sd = latent.size * math.log(sd), float(latent.size)
    for k in range(len(latent) - 1, -1, -1):
        for j in range(latent.shape[1]):
            scale = sd / math.sqrt(diagonal[k, j])
            noise, given = scale * latent[k, j], grad_rotated[k, j]
            grad[k, j] = given * scale
            grad_diagonal[k, j] = -(given * (rotated[k, j] - noise / 2) + 0.5) / diagonal[k, j]
            grad_log_sd += given * noise
            log_jacobian -= log(diagonal[k, j]) / 2
            grad_rotated[k, j] = given / diagonal[k, j]
            grad_rotated[0, j] -= coupling[k, j] * grad_rotated[k, j]
    return log_jacobian, grad, grad_rotated, grad_diagonal, grad_log_sd


@kernel
def _operator(layers: np.ndarray, kappa_squared: float, elements: Elements) -> np.ndarray:
    """(kappa**2 C + G) applied to each row of a (layer, node) array."""
    mass, starts, columns, entries, _ = elements
    result = np.empty(layers.shape)
    for k in range(len(layers)):
        for i in range(len(mass)):
            total = kappa_squared * mass[i] * layers[k, i]
            for entry in range(starts[i], starts[i + 1]):
                total += entries[entry] * layers[k, columns[entry]]
            result[k, i] = total
    return result


@kernel
def prior(
    layers: np.ndarray, bands: np.ndarray, kappa_squared: float, elements: Elements
) -> tuple[float, np.ndarray, np.ndarray, float]:
    """The fields' log prior, but for the layers' determinant, with its gradients.

    white = (kappa**2 C + G) layers / sqrt(4 pi kappa**2 C)
    logp  = n_layers * sum(log(kappa**2 + eigenvalues) - log(kappa))
            - sum(precision[k, l] * white[k] @ white[l]) / 2

    The gradients are in `layers`, `bands` and `kappa_squared`.
    """
    n_layers, n_nodes = layers.shape
    mass = elements.mass
    applied = _operator(layers, kappa_squared, elements)
    scaled = np.empty(layers.shape)
    for k in range(n_layers):
        for i in range(n_nodes):
            scaled[k, i] = -applied[k, i] / (4 * math.pi * kappa_squared * mass[i])
    grad_applied, grad_bands = np.empty(layers.shape), np.empty(len(bands))
    for k in range(n_layers):
        grad_bands[k] = dot(applied[k], scaled[k]) / 2
        for i in range(n_nodes):
            grad_applied[k, i] = bands[k] * scaled[k, i]
    for k in range(n_layers - 1):
        grad_bands[n_layers + k] = dot(applied[k], scaled[k + 1])
        for i in range(n_nodes):
            grad_applied[k, i] += bands[n_layers + k] * scaled[k + 1, i]
            grad_applied[k + 1, i] += bands[n_layers + k] * scaled[k, i]
    quadratic = dot(bands, grad_bands)
    logp = quadratic - layers.size * math.log(kappa_squared) / 2
    grad_kappa = -(quadratic + layers.size / 2) / kappa_squared
    for i in range(n_nodes):
        logp += n_layers * log(kappa_squared + elements.eigenvalues[i])
        grad_kappa += n_layers / (kappa_squared + elements.eigenvalues[i])
        for k in range(n_layers):
            grad_kappa += grad_applied[k, i] * mass[i] * layers[k, i]
    return logp, _operator(grad_applied, kappa_squared, elements), grad_bands, grad_kappa


@kernel
def interpolate(
    layers: np.ndarray, own_layer: np.ndarray, corners: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The sum of the fields at each point: the first layer, and its `own_layer` if that is another.

    `own_layer` and the result are (point,). `corners` and `weights` are (point, 3).
    """
    values = np.zeros(len(corners))
    for i in range(len(corners)):
        for corner in range(3):
            value = layers[0, corners[i, corner]]
            if own_layer[i]:
                value += layers[own_layer[i], corners[i, corner]]
            values[i] += weights[i, corner] * value
    return values


@kernel
def add_to_nodes(
    layers: np.ndarray,
    values: np.ndarray,
    own_layer: np.ndarray,
    corners: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Add the transpose of `interpolate`, applied to (point,) values, to `layers` in place."""
    for i in range(len(corners)):
        for corner in range(3):
            share = weights[i, corner] * values[i]
            layers[0, corners[i, corner]] += share
            if own_layer[i]:
                layers[own_layer[i], corners[i, corner]] += share
