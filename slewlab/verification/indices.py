"""The pointing error indices of ECSS-E-ST-60-10C, and their three statistical interpretations.

An error has a row for each control step, a column for each episode, and then the three axes.
"""

import numpy as np

from flight_software.maths.arrays import Floats


def mean_error(error: Floats, window: int) -> Floats:
    """MPE: the mean over each run of `window` consecutive samples."""
    sums = np.cumsum(np.concatenate([np.zeros_like(error[:1]), error]), axis=0)
    return (sums[window:] - sums[:-window]) / window


def relative_error(error: Floats, window: int) -> Floats:
    """RPE: each sample less the mean of its window, with the windows laid end to end.

    So every place in a window counts alike. A window centred on the sample would hide a drift.
    """
    windows = error[: len(error) // window * window].reshape(-1, window, *error.shape[1:])
    return (windows - windows.mean(axis=1, keepdims=True)).reshape(-1, *error.shape[1:])


def drift_error(error: Floats, window: int, separation: int) -> Floats:
    """PDE: the mean of each window, less that of the window `separation` samples earlier."""
    means = mean_error(error, window)
    return means[separation:] - means[:-separation]


def bound(magnitudes: Floats, confidence: float, interpretation: str) -> float:
    """The least value that an index stays within, with the probability `confidence`.

    - temporal: for that fraction of the time, in every episode;
    - ensemble: at all times, in that fraction of the episodes;
    - mixed: at a random time in a random episode.
    """
    if interpretation == "ensemble":
        magnitudes = magnitudes.max(axis=0)
    axis = 0 if interpretation == "temporal" else None
    return float(np.quantile(magnitudes, confidence, axis, method="inverted_cdf").max())
