"""The base classes of models, estimators and results, with priors and storage."""
