"""A joint likelihood in compiled code, as an observed variable of a graph."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from envbayes.inference.logp.compiled import CompiledLogp
from envbayes.inference.logp.op import LogpOp

type LogpAndGrad = Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray]]
type Random = Callable[[np.ndarray, np.random.Generator], np.ndarray]


class CompiledLikelihood(CompiledLogp):
    """A multivariate distribution of the data, with a density, its gradient and random draws.

    `observe` adds it to a graph. It is also the `CompiledLogp` of that variable, so that NUTS and
    the step methods can call it with no PyTensor in between.

    Parameters
    ----------
    name
        The name of the observed variable.
    inputs
        The names of the graph's variables that are its parameters.
    observed
        The data. The whole array is one draw, so its log density is a scalar.
    logp_and_grad
        ``logp_and_grad(value, params)`` returns the log density of an array shaped as `observed`,
        and its gradient with respect to `params`: the values of `inputs`, flattened and joined.
    random
        ``random(params, rng)`` returns one draw, shaped as `observed`.

    Examples
    --------
    >>> likelihood = CompiledLikelihood(
    ...     "y",
    ...     ["mu"],
    ...     observed=[0.3, 1.2],
    ...     logp_and_grad=lambda y, mu: (stats.norm.logpdf(y, mu).sum(), y - mu),
    ...     random=lambda mu, rng: rng.normal(mu),
    ... )
    >>> with pm.Model() as model:
    ...     pm.Normal("mu", shape=2)
    ...     likelihood.observe()
    >>> target = Target(model, likelihood)
    """

    def __init__(
        self,
        name: str,
        inputs: Sequence[str],
        *,
        observed: ArrayLike,
        logp_and_grad: LogpAndGrad,
        random: Random,
    ) -> None:
        self.name, self.observed = name, np.array(observed, float, order="C")
        super().__init__([name], inputs, logp_and_grad=partial(logp_and_grad, self.observed))
        self._op, self._random = LogpOp(logp_and_grad), random

    def observe(self, dims: Sequence[str] | None = None) -> TensorVariable:
        """Add the observed variable to the model in context, which must have the `inputs`.

        Parameters
        ----------
        dims
            The names of its dimensions.

        Returns
        -------
        TensorVariable
            The variable.
        """
        model = pm.modelcontext(None)
        params = pt.concatenate([model[name].ravel() for name in self.inputs])
        return pm.CustomDist(
            self.name,
            params,
            logp=self._symbolic_logp,
            random=self._draw,
            signature=f"(params)->({','.join(map(str, self.observed.shape))})",
            observed=self.observed,
            dims=dims,
        )

    def _symbolic_logp(self, value: TensorVariable, params: TensorVariable) -> TensorVariable:
        if value.ndim == self.observed.ndim and params.ndim == 1:
            return self._op.logp(value, params)
        core = ",".join(f"axis{axis}" for axis in range(self.observed.ndim))
        return pt.vectorize(self._op.logp, f"({core}),(params)->()")(value, params)

    def _draw(
        self, params: np.ndarray, rng: np.random.Generator, size: Sequence[int] | None = None
    ) -> np.ndarray:
        batch = params.shape[:-1] if size is None else tuple(size)
        params = np.broadcast_to(params, (*batch, params.shape[-1]))
        draws = np.empty((*batch, *self.observed.shape))
        for index in np.ndindex(batch):
            draws[index] = self._random(params[index].astype(float), rng)
        return draws
