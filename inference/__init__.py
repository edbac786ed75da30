"""Priors, step methods, and the base classes that every model and fit shares."""
