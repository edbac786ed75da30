"""The sampler of the earlier form, which extends a saved fit."""
