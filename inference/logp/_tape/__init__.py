"""An interpreter for the priors' graph, private to `PriorLogp`."""
