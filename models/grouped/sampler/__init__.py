"""The two ways to sample the model: in two stages, and jointly."""
