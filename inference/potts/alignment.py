"""Undoes label switching, by matching classes to those of a reference map."""

import numpy as np
from scipy.optimize import linear_sum_assignment


def overlap(reference: np.ndarray, labels: np.ndarray, n_classes: int) -> np.ndarray:
    """(n_classes, n_classes): the number of sites by class in `reference` and in `labels`."""
    cells = np.bincount(reference * n_classes + labels, minlength=n_classes**2)
    return cells.reshape(n_classes, n_classes)


def matching(overlaps: np.ndarray) -> np.ndarray:
    """(n_classes,): the class matched to each of the reference's, for the most overlap in all."""
    return linear_sum_assignment(overlaps, maximize=True)[1]


def disagreement(first: np.ndarray, second: np.ndarray, n_classes: int) -> float:
    """The share of the sites at which two maps differ, once their classes are matched."""
    overlaps = overlap(first, second, n_classes)
    return float(1 - overlaps[np.arange(n_classes), matching(overlaps)].sum() / len(first))
