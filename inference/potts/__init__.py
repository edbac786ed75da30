"""Hidden Potts fields: the distribution, its normalising constant, and mean-field EM."""
