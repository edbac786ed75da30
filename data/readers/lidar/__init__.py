"""Aerosol profiles from ground lidars and from CALIOP, and the pairs that they make."""

from envbayes.data.readers.lidar.caliop import read_caliop
from envbayes.data.readers.lidar.earlinet import read_earlinet
from envbayes.data.readers.lidar.matching import match_profiles

__all__ = ["match_profiles", "read_caliop", "read_earlinet"]
