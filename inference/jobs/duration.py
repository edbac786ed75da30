"""A warning, before it starts, of work that will take long."""

import math

from envbayes.data.core.errors import log
from envbayes.inference.jobs.executor import available_cores
from envbayes.inference.mcmc.settings import Sampler

LONG_SECONDS = 15 * 60
SMALLER_RUN = "lower `draws`, use more `cores`, or take fewer sites or times"


def warn_if_long(
    seconds_a_job: float, n_jobs: int, sampler: Sampler, advice: str = SMALLER_RUN
) -> None:
    """Log an estimate of some jobs' time, if it is over 15 minutes.

    Parameters
    ----------
    seconds_a_job
        The time of one job, on one core.
    n_jobs
        Their number.
    sampler
        Its `cores` says how many run at once. A cluster is taken to run them all.
    advice
        How to get a quicker look.
    """
    workers = (sampler.cores or available_cores()) if sampler.executor == "local" else n_jobs
    seconds = seconds_a_job * math.ceil(n_jobs / workers)
    if seconds > LONG_SECONDS:
        length = f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:.0f} hours"
        log.warning("This may take about %s. For a quicker look, %s.", length, advice)
