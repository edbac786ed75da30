"""The compiled density on which NUTS samples the model."""
