"""Aerosol profiles from ground lidars and from CALIOP, and the pairs that they make."""

from envbayes.data.lidar.caliop import read_caliop
from envbayes.data.lidar.earlinet import read_earlinet
from envbayes.data.lidar.matching import match_profiles

__all__ = ["match_profiles", "read_caliop", "read_earlinet"]
