"""The compiled density that NUTS samples, and its coordinates."""
