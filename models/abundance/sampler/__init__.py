"""The two samplers: NUTS on whitened weights, and the paper's Gibbs sampler."""
