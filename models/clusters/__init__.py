"""Disease clusters in space or in space and time, with p-values corrected for the whole scan."""

from envbayes.models.clusters.model import Clusters
from envbayes.models.clusters.results import ClustersFit
from envbayes.models.clusters.simulate import Simulation, simulate

__all__ = ["Clusters", "ClustersFit", "Simulation", "simulate"]
