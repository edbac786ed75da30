"""What is computed from the draws: maps, totals, covariate effects and predictive checks."""
