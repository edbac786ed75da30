"""The PyMC graph, with its distribution and its priors."""
