"""What a family of observations is. families.py has the families themselves."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pytensor.tensor import TensorLike, TensorVariable

from envbayes.data.core.errors import InputError, suggest
from envbayes.inference.distributions.links import LINKS

type Params = Mapping[str, np.ndarray | float]
type GraphParams = Mapping[str, TensorLike]


class Score(NamedTuple):
    """A log-likelihood and its gradient.

    Attributes
    ----------
    logp
        The log density summed over the observations, less terms of the data alone.
    grad_predictor
        Its derivative in each observation's linear predictor.
    grad_params
        Its derivative in each auxiliary parameter, in the order of `Family.parameters`.
    """

    logp: float
    grad_predictor: np.ndarray
    grad_params: tuple[float, ...] = ()


@dataclass(frozen=True, init=False)
class Family(ABC):
    """The distribution of an observation, given a linear predictor and auxiliary parameters.

    A family holds no data and no priors. The model supplies the predictor, and `params`: a value
    for each name in `parameters`. Arrays broadcast against each other.

    To add a family, subclass this in families.py and list the class in `FAMILIES`. A model offers
    it once the model's `family` option lists its name.

    Parameters
    ----------
    link
        One of the family's `links`. By default, the first.

    Attributes
    ----------
    name : str
        The value of `family` that chooses it, in every model.
    links : tuple of str
        The links that it can take. Under "identity", a model gives the mean itself.
    parameters : tuple of str
        The names of its auxiliary parameters.
    discrete : bool
        Whether its observations are whole numbers.

    Raises
    ------
    InputError
        If the family cannot take that link.

    Examples
    --------
    >>> from envbayes.inference.distributions.families import get_family
    >>> family = get_family("negative_binomial")
    >>> family.link, family.parameters
    ('log', ('size',))

    On arrays, it draws observations and gives their density:

    >>> predictor, params = np.log([2.0, 40.0]), {"size": 3.0}
    >>> family.mean(predictor, params)
    array([ 2., 40.])
    >>> counts = family.draw(predictor, params, np.random.default_rng(1))
    >>> family.log_density(counts, predictor, params).shape
    (2,)

    In a graph, it adds the observed variable:

    >>> import pymc as pm
    >>> with pm.Model():
    ...     level, size = pm.Normal("level"), pm.Exponential("size", 1)
    ...     variable = family.observe("counts", level, {"size": size}, observed=counts)
    """

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]
    parameters: ClassVar[tuple[str, ...]] = ()
    discrete: ClassVar[bool] = True

    link: str

    def __init__(self, link: str | None = None) -> None:
        link = link or self.links[0]
        if link not in self.links:
            raise InputError(
                f"link: the {self.name} family cannot take '{link}'. {suggest(link, self.links)}"
            )
        object.__setattr__(self, "link", link)

    @abstractmethod
    def observe(
        self, name: str, predictor: TensorVariable, params: GraphParams, **keywords: Any
    ) -> TensorVariable:
        """Add the observed variable to the PyMC model in context.

        Parameters
        ----------
        name
            The variable's name.
        predictor
            The linear predictor.
        params
            The auxiliary parameters, as variables or constants.
        **keywords
            For PyMC's distribution, such as `observed` and `dims`.

        Returns
        -------
        TensorVariable
            The new variable.
        """

    def observe_fractional(
        self, name: str, predictor: TensorVariable, params: GraphParams, **keywords: Any
    ) -> TensorVariable:
        """Add the observed variable, for counts that may be fractions, such as shared-out cases.

        On whole numbers its density is that of `observe`. Its draws are whole, held as floats.

        Parameters
        ----------
        name, predictor, params, **keywords
            As for `observe`.

        Returns
        -------
        TensorVariable
            The new variable.

        Raises
        ------
        NotImplementedError
            If the family has no such form.
        """
        raise NotImplementedError(f"The {self.name} family has no form for fractional counts.")

    @abstractmethod
    def log_density(
        self, observed: np.ndarray, predictor: np.ndarray, params: Params
    ) -> np.ndarray:
        """The log density of each observation, with all of its constants.

        Parameters
        ----------
        observed
            The observations.
        predictor
            The linear predictor.
        params
            The auxiliary parameters.

        Returns
        -------
        numpy.ndarray
            In the shape that the arguments broadcast to.
        """

    def score(self, observed: np.ndarray, predictor: np.ndarray, params: Params) -> Score:
        """The log-likelihood and its gradient, for a sampler that works outside the graph.

        Parameters
        ----------
        observed
            The observations, as floats of shape (n,).
        predictor
            The linear predictor, of shape (n,).
        params
            One number for each auxiliary parameter.

        Returns
        -------
        Score

        Raises
        ------
        NotImplementedError
            If the family has no gradient but that of its graph.
        """
        raise NotImplementedError(f"The {self.name} family has a gradient only in a graph.")

    def mean(self, predictor: np.ndarray, params: Params) -> np.ndarray:
        """The expected observation.

        Parameters
        ----------
        predictor
            The linear predictor.
        params
            The auxiliary parameters.

        Returns
        -------
        numpy.ndarray
        """
        return self.inverse_link(predictor)

    @abstractmethod
    def draw(self, predictor: np.ndarray, params: Params, rng: np.random.Generator) -> np.ndarray:
        """Draw one observation for each element of the predictor.

        Parameters
        ----------
        predictor
            The linear predictor.
        params
            The auxiliary parameters, which must broadcast to the predictor's shape.
        rng
            The source of randomness.

        Returns
        -------
        numpy.ndarray
            Integers, if the family is discrete.
        """

    def inverse_link(self, predictor: np.ndarray) -> np.ndarray:
        """Take a linear predictor to the scale of the observations, without overflow.

        Parameters
        ----------
        predictor
            The linear predictor.

        Returns
        -------
        numpy.ndarray
        """
        return LINKS[self.link].inverse(predictor)
