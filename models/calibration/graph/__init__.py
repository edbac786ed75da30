"""The PyMC graph, with its marginal likelihood and default priors."""
