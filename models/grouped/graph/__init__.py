"""The PyMC graphs of the model and of its two stages."""
