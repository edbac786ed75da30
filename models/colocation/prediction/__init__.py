"""What is computed from the posterior draws."""
