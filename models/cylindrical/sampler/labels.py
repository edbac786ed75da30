"""What the chains keep of their labels, and how label switching is undone."""

from typing import Self

import numpy as np
import xarray as xr

from envbayes.inference.mcmc.driver import Arrays
from envbayes.inference.potts.alignment import matching, overlap


class LabelRecord:
    """A running summary of the labels, which can be too many to trace.

    It keeps every draw's overlap with a reference map, and the labels of every `thin`-th draw.

    Parameters
    ----------
    reference
        (n_sites,): labels from 0.
    n_classes
        The number of classes.
    thin
        The draws from one set of kept labels to the next.
    """

    def __init__(self, reference: np.ndarray, n_classes: int, thin: int) -> None:
        self.reference = reference
        self.n_classes = n_classes
        self.thin = thin
        # Each by chain, and then by draw.
        self.overlaps: list[list[np.ndarray]] = [[]]
        self.labels: list[list[np.ndarray]] = [[]]

    def add(self, point: Arrays) -> None:
        """Include the chain's next draw."""
        if len(self.overlaps[-1]) % self.thin == 0:
            self.labels[-1].append(point["labels"].astype(np.int8))
        self.overlaps[-1].append(overlap(self.reference, point["labels"], self.n_classes))

    def merge(self, other: Self) -> None:
        """Include the next chain."""
        self.overlaps += other.overlaps
        self.labels += other.labels

    def groups(self) -> dict[str, xr.Dataset]:
        """The group `record`, with the arrays `overlaps` and `labels`."""
        arrays = {
            "overlaps": (("chain", "draw", "reference", "drawn"), np.array(self.overlaps)),
            "labels": (("chain", "kept", "site"), np.array(self.labels)),
        }
        return {"record": xr.Dataset(arrays)}


def align(posterior: xr.Dataset, overlaps: np.ndarray, labels: np.ndarray, thin: int) -> xr.Dataset:
    """Give each draw's classes the numbers of the reference's classes that they overlap most.

    Parameters
    ----------
    posterior
        Variables that have the dimension `class` have it last.
    overlaps
        (chain, draw, n_classes, n_classes): the sites by class in the reference and in the draw.
    labels
        (chain, kept, n_sites), from 0. They are renumbered in place.
    thin
        The draws from one set of `labels` to the next.

    Returns
    -------
    xarray.Dataset
        The posterior, with its classes renumbered.
    """
    orders = np.array([[matching(table) for table in chain] for chain in overlaps])
    return reorder(posterior, orders, labels, thin)


def reorder(posterior: xr.Dataset, orders: np.ndarray, labels: np.ndarray, thin: int) -> xr.Dataset:
    """As `align`, from (chain, draw, n_classes) `orders`: the class that takes each number."""
    for chain_labels, chain_orders in zip(labels, orders[:, ::thin], strict=True):
        for field, order in zip(chain_labels, chain_orders, strict=True):
            field[:] = np.argsort(order)[field]
    return posterior.assign(
        {
            name: draws.copy(data=np.take_along_axis(draws.to_numpy(), orders, axis=-1))
            for name, draws in posterior.data_vars.items()
            if "class" in draws.dims
        }
    )
