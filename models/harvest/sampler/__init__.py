"""The compiled density that NUTS samples, in coordinates that suit it."""
