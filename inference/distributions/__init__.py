"""The families of observations, and densities that models share."""
