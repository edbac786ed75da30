"""Weather and dispersion model output, corrected by station readings."""

from envbayes.models.calibration.model import Calibration
from envbayes.models.calibration.results.backtest import SiteBacktest
from envbayes.models.calibration.results.estimate import CalibrationEstimate
from envbayes.models.calibration.results.fit import CalibrationFit
from envbayes.models.calibration.simulate import Simulation, simulate

__all__ = [
    "Calibration",
    "CalibrationEstimate",
    "CalibrationFit",
    "Simulation",
    "SiteBacktest",
    "simulate",
]
