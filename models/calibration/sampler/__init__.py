"""The target that NUTS samples, and maximum likelihood."""
