"""What a user may set: the data tables, the options and the priors."""
