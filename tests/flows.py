"""Simulated maps of currents, most of which the cylindrical model does not assume."""

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

import envbayes as eb
from envbayes.models.cylindrical import simulate

SIDE = 24
Y, X = np.mgrid[:SIDE, :SIDE].astype(float)
THREE = {
    "location": (5.2, 0.9, 3.6),
    "concentration": (0.55, 0.75, 0.88),
    "shape": (2.0, 3.0, 4.5),
    "scale": (0.16, 0.3, 0.52),
    "dependence": (0.0, 0.3, -0.2),
}
FIVE = {
    "location": (5.2, 0.9, 3.6, 2.2, 0.9),
    "concentration": (0.6, 0.75, 0.88, 0.8, 0.8),
    "shape": (2.0, 3.0, 4.5, 4.0, 6.0),
    "scale": (0.16, 0.25, 0.52, 0.35, 0.7),
    "dependence": (0.0, 0.3, -0.2, 0.0, 0.0),
}


def three_classes(seed):
    return simulate(grid_shape=(20, 28), spatial_dependence=0.44, seed=seed, **THREE)


def five_classes(seed):
    return simulate(grid_shape=(24, 30), spatial_dependence=0.5, seed=seed, **FIVE)


def on_grid(u, v, noise, seed, smoothing=0):
    errors = gaussian_filter(
        np.random.default_rng(seed).normal(size=(2, SIDE, SIDE)),
        (0, smoothing, smoothing),
        mode="wrap",
    )
    errors *= noise / errors.std()
    columns = {"x": 2 * X, "y": 2 * Y, "u": u + errors[0], "v": v + errors[1]}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def gyre(seed):
    east, north = 3 * (X / SIDE - 0.5), 3 * (Y / SIDE - 0.5)
    strength = 0.5 * np.exp(-(east**2 + north**2) / 2)
    return on_grid(-north * strength, east * strength, 0.03, seed)


def jet(seed):
    offset = Y - SIDE / 2 - 2 * np.sin(X / 4)
    return on_grid(0.05 + 0.5 * np.exp(-((offset / 4) ** 2)), 0, 0.03, seed)


def eddies(seed):
    """A uniform flow, under noise that is correlated in space."""
    return on_grid(0.3, 0.1, 0.08, seed, smoothing=2)


def noise(seed):
    return on_grid(0, 0, 0.1, seed)


def estimate(vectors, **options):
    """EM's estimate, with its number of classes chosen as the default variant chooses it."""
    model = eb.CylindricalField(vectors, method="em", n_bootstrap=0, **options)
    return model.fit(seed=1, cores=1, progressbar=False)


def failures(fit):
    return {check.name for check in fit.check().failures}


def degrees_apart(first, second):
    return np.abs((np.asarray(first) - np.asarray(second) + 180) % 360 - 180)
