"""A smooth attitude curve through timed quaternions."""

from datetime import datetime, timedelta

import numpy as np
from scipy.interpolate import CubicSpline

from bsk_envs.maths import attitude
from bsk_envs.maths.arrays import Floats, norm
from bsk_envs.references.profiles.smoothing import smooth
from bsk_envs.support.delimited import Columns
from bsk_envs.support.errors import InputError

_LENGTH_TOLERANCE = 0.05
_OVERSHOOT = 2e-3


class Profile:
    """Between samples the rotation vector is a cubic in time, and the rate is continuous.

    `times` [s] start at 0, `quaternions` are `q_RN`, and `epoch` is the first sample's date.
    """

    def __init__(
        self, table: Columns, times: Floats, quaternions: Floats, epoch: datetime | None
    ) -> None:
        rows = _usable_rows(table, times, quaternions)
        self.epoch = epoch and epoch + timedelta(seconds=float(times[rows[0]]))
        self.times = times[rows] - times[rows[0]]
        self.duration = float(self.times[-1])
        quaternions = smooth(self.times, _without_sign_flips(quaternions[rows]))
        self.quaternions = quaternions / norm(quaternions)
        steps = attitude.relative(self.quaternions[1:], self.quaternions[:-1])
        self._turns = attitude.to_rotation_vector(steps)
        self._rates = self._rates_at_samples()

    def _rates_at_samples(self) -> Floats:
        """A cubic spline's slopes, cut back where they would carry into a hold or a long gap."""
        travelled = np.cumsum(np.vstack([np.zeros(3), self._turns]), axis=0)
        rates = CubicSpline(self.times, travelled)(self.times, 1)
        most = (3 * norm(self._turns)[:, 0] + _OVERSHOOT) / np.diff(self.times)
        most = np.minimum(np.append(most, np.inf), np.append(np.inf, most))
        return rates * np.minimum(1, most[:, None] / norm(rates))

    def sample(self, t: Floats) -> tuple[Floats, Floats, Floats]:
        """`q_RN`, `omega_RN_R` and its derivative at times [s]. Past an end the profile rests."""
        inside = np.clip(t, 0, self.duration)
        index = np.clip(np.searchsorted(self.times, inside, "right") - 1, 0, len(self.times) - 2)
        span = (self.times[index + 1] - self.times[index])[:, None]
        turn, first = self._turns[index], span * self._rates[index]
        last = span * _to_vector_rate(turn, self._rates[index + 1])
        square, cube = 3 * turn - 2 * first - last, first + last - 2 * turn
        nudge = 1e-4
        s = (inside - self.times[index])[:, None] / span + np.array([0, nudge])[:, None, None]
        vector = s * (first + s * (square + s * cube))
        rate, later = _to_body_rate(vector, (first + s * (2 * square + 3 * s * cube)) / span)
        q_RN = attitude.multiply(self.quaternions[index], attitude.from_rotation_vector(vector[0]))
        moving = (np.abs(t - inside) < 1e-6)[:, None]
        return q_RN, moving * rate, moving * (later - rate) / (nudge * span)


def _usable_rows(table: Columns, times: Floats, quaternions: Floats) -> np.ndarray:
    """The first row of each time, earliest first; a file may run from newest to oldest."""
    lengths = np.linalg.norm(quaternions.clip(-1e100, 1e100), axis=1)
    if (wrong := np.abs(lengths - 1) > _LENGTH_TOLERANCE).any():
        row = int(wrong.argmax())
        raise table.fault(row, f"the quaternion's length is {lengths[row]:.3g}, and should be 1.")
    steps = np.diff(times)
    direction = -1 if (steps < 0).sum() > (steps > 0).sum() else 1
    if (backwards := direction * steps < 0).any():
        raise table.fault(int(backwards.argmax()) + 1, "the time is out of order; sort the rows.")
    rows = np.flatnonzero(np.append(True, steps != 0))[::direction]
    if len(rows) < 2:
        raise InputError(f"{table.source}: a profile needs samples at two times or more.")
    return rows


def _without_sign_flips(quaternions: Floats) -> Floats:
    flips = np.einsum("ij,ij->i", quaternions[1:], quaternions[:-1]) < 0
    signs = np.append(1, np.cumprod(np.where(flips, -1, 1)))[:, None]
    return signs * quaternions * np.sign(attitude.canonical(quaternions[0]) @ quaternions[0])


def _to_body_rate(vector: Floats, vector_rate: Floats) -> Floats:
    """ω from a rotation vector and its derivative."""
    angle, once = np.maximum(norm(vector), 1e-4), attitude.cross(vector, vector_rate)
    twice = attitude.cross(vector, once) * (angle - np.sin(angle)) / angle**3
    return vector_rate - once * (1 - np.cos(angle)) / angle**2 + twice


def _to_vector_rate(vector: Floats, rate: Floats) -> Floats:
    """The derivative of a rotation vector, from ω (Bortz's equation)."""
    angle, once = np.maximum(norm(vector), 1e-4), attitude.cross(vector, rate)
    factor = (1 - angle / 2 / np.tan(angle / 2)) / angle**2
    return rate + once / 2 + factor * attitude.cross(vector, once)
