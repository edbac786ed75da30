"""The Gibbs samplers of the daily model and of the change points."""
