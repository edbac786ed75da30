"""The hull: each cell's prediction variance, beside the largest in the survey."""

import numpy as np

from envbayes.inference.diagnostics.hull import METHODS, SLACK, Method, prediction_variance
from envbayes.models.abundance.prediction.draws import Draws, Predicted, chunks


class Hull:
    """The hull at one of the survey's times.

    A time's own field is known only from that time's points, so they alone set its limit.
    Otherwise all the points do, each at that time's level. Areas and offsets are left out.

    Parameters
    ----------
    draws
        The posterior.
    time
        Its place among the survey's times, or 0 if there are none.
    method
        Which ratio decides whether a cell is inside.
    """

    def __init__(self, draws: Draws, time: int, method: Method) -> None:
        data, rows = draws.data, draws.data.survey_rows
        self.link, self.method = data.family.link, method
        # It cancels from the ratios, unless the response is presence.
        self.offset = float(np.median(np.log(data.unit_areas) + rows.offset))
        if data.spatiotemporal != "none":
            rows = rows[rows.time_index == time]
        rows = rows.at_time(time)
        largest = [
            self._variances(draws.predicted(rows[chunk])).max(axis=1)
            for chunk in chunks(len(rows), len(draws))
        ]
        self.limits = np.max(largest, axis=0).clip(min=np.finfo(float).tiny)

    def columns(self, predicted: Predicted) -> dict[str, np.ndarray]:
        """Some cells' ratios, and whether they are inside."""
        ratios = dict(zip(METHODS, self._variances(predicted) / self.limits[:, None], strict=True))
        ratio = ratios[self.method]
        columns = {"hull_ratio": ratio, "inside_hull": ratio <= SLACK}
        return columns | {f"{method}_ratio": ratios[method] for method in METHODS}

    def _variances(self, predicted: Predicted) -> np.ndarray:
        """(method, row): the variance of the mean response, at a typical area and offset."""
        predictor = predicted.combined + self.offset
        return np.array([prediction_variance(predictor, self.link, method) for method in METHODS])
