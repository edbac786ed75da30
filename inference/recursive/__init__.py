"""Recursive Bayes: posteriors built from the stored draws of earlier, smaller fits."""
