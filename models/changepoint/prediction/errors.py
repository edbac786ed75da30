"""Station-days that their own past and their neighbours do not explain."""

import numpy as np
import pandas as pd

from envbayes.models.changepoint.data.network import Network
from envbayes.models.changepoint.published.em import MAD_TO_SD

LIMIT = 5  # robust sds of the area's errors


def flagged(
    network: Network, errors: np.ndarray, rho: np.ndarray, gamma: np.ndarray
) -> pd.DataFrame:
    """From the largest down. `rho` and `gamma` have a row for each area.

    A bad reading also upsets its neighbours and its next days. Those are not flagged for its sake.
    """
    errors, area, history = errors.astype(float), network.area, network.calendar.history
    sizes = [abs(errors[network.seen & (area == n)]) for n in range(len(network.areas))]
    scale = np.array([MAD_TO_SD * np.median(one) or np.inf for one in sizes])[area]
    scores, users, rows = errors / scale * network.seen, network.weights.T.tocsr(), []
    suspects = np.argwhere(abs(scores) > LIMIT)
    for day, at in suspects[np.argsort(-abs(scores[*suspects.T]), kind="stable")]:
        if abs(errors[day, at]) <= LIMIT * scale[at] or errors[day, at] * scores[day, at] < 0:
            continue
        rows.append((day, at))
        span = slice(*users.indptr[at : at + 2])
        echo = errors[day, at] * np.append(1, -rho[area[at]] * users.data[span])
        for lag, factor in enumerate([1, *-gamma[area[at]]][: len(errors) - day]):
            if history[day + lag] >= lag:
                errors[day + lag, np.append(at, users.indices[span])] -= factor * echo
    days, stations = np.array(rows, int).reshape(-1, 2).T
    return pd.DataFrame(
        {
            "station": network.ids[stations],
            "date": network.calendar.days[days],
            "value": network.readings.to_numpy()[days, stations],
            "score": scores[days, stations],
        }
    )
