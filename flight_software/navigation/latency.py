"""Brings attitude readings that are old or repeated up to the gyro's time."""

import math
from typing import NamedTuple

import numpy as np

from flight_software.maths import attitude
from flight_software.maths.arrays import (
    Array,
    below,
    blend,
    detached,
    dot,
    greater,
    join,
    lesser,
    namespace,
    norm,
    transform,
    within,
)
from flight_software.maths.layout import Layout, map_record
from flight_software.maths.subroutines import subroutine
from flight_software.navigation.age import AgeEstimator, AgeState
from flight_software.parameters import FlightParameters

_SAME = 1e-30
"""Two quaternions whose squared distance is under this are one reading."""
_MOVING = 0.1
"""A tracker is slow if it repeats itself past this fraction of the required rate."""
_NOISE_DEVIATIONS = 10.0
"""Gyro noise alone keeps two readings within this many of its deviations of each other."""
_TORQUE_ALLOWANCE = 3.0
"""A gyro is doubted if its change takes this many times the most torque, which allows for modes."""
_FIRST_ALLOWANCE = 1.1
"""The same in the first period, in which no mode rings and a faulty gyro misleads the most."""
_DOUBT_DECAY = 0.9
"""The fraction of the doubt in the gyro that is left after a period."""
_MOST_DOUBT = 30.0
"""Bounds the doubt, so that the gyro is believed again 33 periods after any fault."""
_AGE_DEVIATIONS = 2.0
"""A miss is put down to the age as far as this many of the age's deviations explain it."""
_MOST_DRIFT = 1e6
"""Bounds the drift's deviation in an outage, so that float32 can square it [noise deviations]."""


class GyroStep(NamedTuple):
    """What the gyro says of the last period."""

    rate: Array
    """Its reading now, less the bias [rad/s]."""
    bias: Array
    """The bias that has been taken off [rad/s]."""
    turn: Array
    """The rotation vector of the period's turn [rad]."""
    deviation: Array
    """The deviation of that turn about each axis, apart from the gyro's noise and scale [rad]."""
    is_trusted: Array
    """0 if the gyro is known to be missing or faulty."""
    modelled_turn: Array
    """The turn to believe without the gyro [rad]."""


class CurrentAttitude(NamedTuple):
    """An attitude reading as it would be if it were new and taken with the gyro's."""

    q_BN: Array
    """The attitude now."""
    turn: Array
    """The rotation vector of the last period's turn [rad]."""
    jump: Array
    """How much further than that the attitude has moved, to correct earlier periods [rad]."""
    is_new: Array
    """1 if a new reading has come."""


class LatencyState(NamedTuple):
    """The latency compensator's memory."""

    reading: Array
    """The last new attitude reading."""
    q_BN: Array
    """That reading, carried on to the last step."""
    rates: Array
    """The last few rates times the period, newest first [rad]."""
    turns: Array
    """The turns of the periods that end at those rates [rad]."""
    reading_rate: Array
    """The rate at the time of the reading, times the period [rad]."""
    repeats: Array
    """The steps since the reading came."""
    drift: Array
    """The deviation of the gyro's turn since then, in deviations of the attitude's noise."""
    is_slow: Array
    """1 once the tracker has repeated itself while the body moved."""
    doubt: Array
    """Past 1 if the gyro has lately changed by more than the body can."""
    age: Array
    """The age that the reading was taken to have [periods]."""
    estimator: AgeState


def trapezoid_turn(before: Array, now: Array) -> Array:
    """A period's rotation vector, with coning, from its two end rates times the period [rad]."""
    return (before + now) / 2 + attitude.cross(before, now) / 12


def is_stuck(state: LatencyState, steps: float, angle: float) -> Array:
    """1 if a reading has been repeated for so many steps, and has been carried `angle` [rad] on."""
    turn = attitude.relative(state.q_BN, state.reading)
    return below(-state.repeats, -steps) * below(-2 * norm(turn[:, 1:]), -angle)


class LatencyCompensator:
    """Carries a new reading across its age by the gyro, and carries it on while it is repeated.

    With the gyro's turn φ in the last period, and its turn c(a) over the age a:

        q = reading ⊗ Exp c(a)   for a new reading          q ← q ⊗ Exp φ   otherwise

    A reading is a repeat if it equals the last one exactly, up to its sign. A body at rest repeats
    too, so that counts only once the tracker has repeated itself in motion. A timely reading is
    unchanged.
    """

    def __init__(self, parameters: FlightParameters) -> None:
        timing, period, wheels = parameters.attitude_timing, parameters.period, parameters.actuators
        assert timing is not None
        self._p, self._estimator = parameters, AgeEstimator(parameters)
        self._count = max(math.ceil(timing.most_age / period - 1e-9), 2)
        self._stated_age = timing.age / period
        """The age that is stated [periods]."""
        self._noise = parameters.navigation.gyro_noise * period
        """The turn that one deviation of the gyro's noise makes in a period [rad]."""
        self._least_motion = _MOVING * parameters.task.required_rate * period
        """The turn in a period past which a repeat shows that the tracker is slow [rad]."""
        hub = parameters.body.hub_inertia
        lightening = np.sqrt(parameters.body.least_hub_inertia / np.diag(hub))
        self._inertia = hub * np.outer(lightening, lightening)
        """The hub's inertia, scaled down to the lightest that it can be [kg·m²]."""
        self._most_driven = float(period**2 * np.linalg.norm(parameters.scales.torque))
        """The most that the torque changes J ω T by in a period [kg·m²·rad]."""
        self._most_noise = float(_NOISE_DEVIATIONS * self._noise * self._inertia.max())
        """The most that the gyro's noise does [kg·m²·rad]."""
        capacity = wheels.wheel_max_speed @ np.abs(wheels.wheel_momenta)
        self._most_stored = float(period * np.linalg.norm(capacity))
        """The most momentum that the wheels store, times the period [kg·m²·rad]."""
        self.layout = Layout(
            LatencyState,
            reading=4,
            q_BN=4,
            rates=3 * self._count,
            turns=3 * self._count - 3,
            reading_rate=3,
            **dict.fromkeys(LatencyState._fields[5:-1], 1),
            estimator=AgeEstimator.layout,
        )

    @subroutine("current", "next")
    def update(
        self, reading: Array, is_valid: Array, gyro: GyroStep, started: Array, state: LatencyState
    ) -> tuple[CurrentAttitude, LatencyState]:
        """The current attitude and the next state. `started` is 1 after a valid reading."""
        period, noise = self._p.period, self._p.navigation.attitude_noise
        rate, last = period * gyro.rate, map_record(detached, state)
        doubt = self._doubt(detached(rate), started, last)
        is_sound = detached(gyro.is_trusted * below(doubt, 1.0))
        is_repeat, is_slow = self._repeats(detached(reading), detached(rate), is_sound, last)
        is_new, steps = detached(is_valid * (1 - is_repeat)), last.repeats + 1
        turn = started * blend(is_sound, gyro.modelled_turn, gyro.turn)
        rates, turns = join(rate, state.rates), join(turn, state.turns)

        # The miss from the attitude that the gyro has carried on to the new reading shows the age.
        carry, reading_rate = self._carry(rates, turns, last.age)
        arrived = attitude.multiply(reading, attitude.from_rotation_vector(carry))
        q_turn = attitude.relative(arrived, started * state.q_BN + (1 - started) * arrived)
        miss = is_new * (attitude.to_rotation_vector(q_turn / norm(q_turn)) - turn)
        change = detached(started * (reading_rate - last.reading_rate))
        lead = (last.age - self._stated_age) * change - miss + steps * period * gyro.bias
        drift = self._noise + self._p.navigation.gyro_scale_error * norm(turn) + gyro.deviation
        drift = lesser(last.drift + detached(drift) / noise, _MOST_DRIFT)
        estimator = self._estimator.update(
            detached(is_sound * lead) / noise,
            is_sound * change / noise,
            steps,
            greater(drift, (1 - is_sound) * _MOST_DRIFT),
            started * is_new,
            last.estimator,
        )
        excess, deviation = self._estimator.estimates(estimator)
        age = within(self._stated_age + is_sound * excess, 0.0, float(self._count))
        age = blend(is_new, last.age, age)

        # What the age may yet explain of the miss must not be blamed on the gyro.
        miss = miss + (age - last.age) * change
        unknown = namespace(age).abs(self._stated_age + estimator.excess - age)
        unknown = unknown + _AGE_DEVIATIONS * deviation
        moved = greater(norm(change), norm(rates[:, :-3] - rates[:, 3:]))
        moved = is_sound * greater(moved - _NOISE_DEVIATIONS * self._noise, 0.0)
        believed = detached(greater(1 - unknown * moved / norm(miss), 0.0)) / steps

        carry, reading_rate = self._carry(rates, turns, age)
        base = is_new * reading + (1 - is_new) * state.q_BN
        q_BN = attitude.multiply(base, attitude.from_rotation_vector(blend(is_new, turn, carry)))
        current = CurrentAttitude(q_BN, turn + believed * miss, (1 - believed) * miss, is_new)
        # The motion before the first reading is not known, so its age leaves it in doubt.
        first_drift = below(started, 0.5) * (1 + self._count * norm(rate) / noise)
        return current, LatencyState(
            reading=detached(is_new * reading + (1 - is_new) * last.reading),
            q_BN=q_BN,
            rates=rates[:, :-3],
            turns=turns[:, :-3],
            reading_rate=detached(blend(is_new, last.reading_rate, reading_rate)),
            repeats=(1 - is_new) * started * steps,
            drift=detached((1 - is_new) * started * drift + first_drift),
            is_slow=is_slow,
            doubt=doubt,
            age=age,
            estimator=estimator,
        )

    @subroutine("is_repeat", "is_slow")
    def _repeats(
        self, reading: Array, rate: Array, is_sound: Array, state: LatencyState
    ) -> tuple[Array, Array]:
        """Whether this reading is a repeat, and whether the tracker has been found to be slow."""
        apart, opposed = reading - state.reading, reading + state.reading
        is_same = below(lesser(dot(apart, apart), dot(opposed, opposed)), _SAME)
        is_slow = greater(state.is_slow, is_same * below(-norm(rate), -self._least_motion))
        # A doubted gyro's first rate is nothing to carry a reading on by.
        return is_same * greater(state.is_slow, is_sound * is_slow), is_slow

    @subroutine("doubt")
    def _doubt(self, rate: Array, started: Array, state: LatencyState) -> Array:
        """The gyro's change over the most that torque and nutation give, or a recent such peak."""
        turn, change = state.turns[:, :3], transform(rate - state.rates[:, :3], self._inertia)
        is_first = below(dot(turn, turn), _SAME)
        driven = blend(is_first, _TORQUE_ALLOWANCE, _FIRST_ALLOWANCE) * self._most_driven
        momentum = norm(transform(turn, self._p.body.inertia)) + self._most_stored
        most = driven + self._most_noise + momentum * norm(turn)
        return within(started * norm(change) / most, _DOUBT_DECAY * state.doubt, _MOST_DOUBT)

    @subroutine("turn", "rate")
    def _carry(self, rates: Array, turns: Array, age: Array) -> tuple[Array, Array]:
        """The turn c over the last `age` periods, and the rate before it times the period [rad].

        Within a period, c is the parabola with the rate at the period's end and its whole turn.
        """
        turn, rate = 0 * rates[:, :3], rates[:, :3]
        for back in range(self._count):
            part, own = within(age - back, 0.0, 1.0), slice(3 * back, 3 * back + 3)
            earlier = part * blend(part, rates[:, own], turns[:, own])
            turn = turn + earlier + attitude.cross(earlier, turn) / 2 if back else earlier
            rate = rate + part * (rates[:, own.stop : own.stop + 3] - rates[:, own])
        return turn, rate
