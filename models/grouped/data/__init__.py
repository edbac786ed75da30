"""The observations by group, their terms and scales, and plain GLMs of them."""
