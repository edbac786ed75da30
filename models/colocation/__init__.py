"""Satellite against ground profiles: their mismatch, and the best length to smooth over."""

from envbayes.models.colocation.model import Colocation
from envbayes.models.colocation.published import ColocationEstimate
from envbayes.models.colocation.results.fit import ColocationFit
from envbayes.models.colocation.simulate import Simulation, simulate

__all__ = ["Colocation", "ColocationEstimate", "ColocationFit", "Simulation", "simulate"]
