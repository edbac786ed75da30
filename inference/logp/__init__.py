"""Compiled log densities that stand in for parts of a graph.

The graph is the model, and what is here only makes it faster.

- `compiled.CompiledLogp` stands in for some terms of a graph, in NUTS or in a step method.
- `op.LogpOp` and `numba_op.NumbaLogpOp` put a compiled density and its gradient into a graph.
- `prior_logp.PriorLogp` evaluates the terms that are left, which are the priors.
- `target.Target` adds the two for NUTS, through an optional
  `reparameterisation.Reparameterisation`.
"""
