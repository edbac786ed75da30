"""A Poisson-lognormal space-time model with a reduced-rank vector autoregression."""

from envbayes.models.poisson_var.model import PoissonVAR
from envbayes.models.poisson_var.results import PoissonVARFit
from envbayes.models.poisson_var.simulate import Simulation, simulate

__all__ = ["PoissonVAR", "PoissonVARFit", "Simulation", "simulate"]
