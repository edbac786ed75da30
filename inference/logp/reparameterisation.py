"""A change of coordinates between NUTS and a log density."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np


class Mapped(NamedTuple):
    """The forward map of a `Reparameterisation`, at one position.

    Attributes
    ----------
    position : numpy.ndarray
        The position in the base coordinates.
    log_jacobian : float
        The log of the absolute determinant of the map's Jacobian, up to a constant. It is minus
        infinity where the map is not defined.
    derivatives : object
        Whatever `pull_back` needs from the forward pass.
    """

    position: np.ndarray
    log_jacobian: float = 0.0
    derivatives: Any = None


class Reparameterisation(ABC):
    """A smooth, one-to-one map from the sampler's coordinates to a `Target`'s base coordinates.

    With ``x = forward(z)``, NUTS samples ``logp(x) + log |det dx/dz|``. That is exact for any such
    map, so the choice affects speed alone. Apply one with `Target.reparameterised`. It is pickled
    to the workers with its target.

    A map of only the latent variables may be fused with their density, where the two share their
    arithmetic. `CompiledLogp` says how.
    """

    @abstractmethod
    def forward(self, position: np.ndarray) -> Mapped:
        """Map a position to the base coordinates.

        Parameters
        ----------
        position
            In the sampler's coordinates. It must not be changed.

        Returns
        -------
        Mapped
            The base position, and the log Jacobian.
        """

    @abstractmethod
    def pull_back(self, grad: np.ndarray, mapped: Mapped) -> np.ndarray:
        """Carry a gradient back to the sampler's coordinates.

        Parameters
        ----------
        grad
            The gradient of the log density at `mapped.position`. It may be overwritten.
        mapped
            What `forward` returned.

        Returns
        -------
        numpy.ndarray
            The transposed Jacobian times `grad`, plus the gradient of the log Jacobian.
        """

    def centre(self, base_centre: np.ndarray) -> np.ndarray:
        """Choose the point that chains start around.

        Parameters
        ----------
        base_centre
            That point without the reparameterisation. It must not be changed.

        Returns
        -------
        numpy.ndarray
            A point in the sampler's coordinates. By default, their origin.
        """
        return np.zeros(len(base_centre))
