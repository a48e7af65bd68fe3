"""Takes the rounding out of quaternions written to few digits, which would swamp their rates."""

import numpy as np
from scipy.linalg import LinAlgError, solveh_banded

from bsk_envs.maths.arrays import Floats

_FEWEST_SAMPLES = 12
_TRIAL_SAMPLES = 20_000
_ORDER = 3


def smooth(times: Floats, quaternions: Floats) -> Floats:
    """The smoothest curve (Whittaker's, on third differences) that stays within the rounding.

    A quaternion's length should be 1, so the scatter of the lengths measures the rounding.
    """
    lengths = np.linalg.norm(quaternions, axis=1)
    noise = min(lengths.std(), 0.003)
    if len(times) < _FEWEST_SAMPLES or noise < 1e-9:
        return quaternions
    allowed = 1.2 * noise**2 * np.count_nonzero(np.ptp(quaternions, axis=0))
    penalty = _penalty(times / np.median(np.diff(times)))

    def fit(power: float, count: int) -> Floats | None:
        bands = 10**power * (penalty if count >= len(times) else trial_penalty)
        bands[0] += 1
        try:
            curve = solveh_banded(bands, quaternions[:count], lower=True, check_finite=False)
        except LinAlgError:
            return None
        return curve if np.square(curve - quaternions[:count]).sum(1).mean() <= allowed else None

    trial_penalty = _penalty(times[:_TRIAL_SAMPLES] / np.median(np.diff(times)))
    low, high = -6.0, 10.0
    for _ in range(6):
        middle = (low + high) / 2
        low, high = (low, middle) if fit(middle, _TRIAL_SAMPLES) is None else (middle, high)
    for power in np.arange(low, -6, -1.0):  # the rest of a long profile may be livelier
        if (curve := fit(power, len(times))) is not None:
            return curve
    return quaternions


def _penalty(times: Floats) -> Floats:
    """DᵀD as lower bands, where D takes divided differences."""
    count = len(times) - _ORDER
    nodes = [times[k : k + count] for k in range(_ORDER + 1)]
    weights = [
        6 / np.prod([node - other for other in nodes if other is not node], axis=0)
        for node in nodes
    ]
    bands = np.zeros((_ORDER + 1, len(times)))
    for row in range(_ORDER + 1):
        for column in range(row + 1):
            bands[row - column, column : column + count] += weights[row] * weights[column]
    return bands
