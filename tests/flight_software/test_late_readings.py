"""Attitude readings that are old or repeated, against SciPy's motion and a textbook filter."""

import dataclasses
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from flight_software.maths.layout import flatten
from flight_software.messages import HEALTHY
from flight_software.monitor.screening import InputScreen
from flight_software.navigation.age import AgeEstimator
from flight_software.navigation.attitude_filter import AttitudeFilter
from flight_software.navigation.navigator import Navigator
from flight_software.navigation.rate_estimator import RateEstimator
from flight_software.parameters import AttitudeTiming
from tests.flight_software.bench import (
    MOTOR_LIMIT,
    ONE,
    PERIOD,
    Spacecraft,
    parameters,
    rotation,
    row,
    unstarted,
)

STEPS, GYRO_NOISE = 60, 2e-5


def timed(age=0.0, has_filter=False):
    changes = {"attitude_timing": AttitudeTiming(age=age, most_age=age + 3 * PERIOD)}
    return parameters().model_copy(update=changes | ({} if has_filter else {"tracker": None}))


@cache
def slew():
    """Each step's torque, and perfect readings at every half period, of a slew with nutation."""
    rng, craft = np.random.default_rng(0), Spacecraft(speeds=100)
    torques = np.repeat(rng.uniform(-MOTOR_LIMIT, MOTOR_LIMIT, (STEPS // 4, 3)), 4, axis=0)
    messages = [craft.message()]
    for torque in np.repeat(torques, 2, axis=0):
        craft.advance(torque, PERIOD / 2)
        messages.append(craft.message())
    return torques, messages


def readings(age=0.0, interval=1):
    """The truth, the message, whether its attitude is new, and the last torque, at each step."""
    torques, messages = slew()
    for k, torque in enumerate([np.zeros(3), *torques]):
        late = messages[max(round(2 * (k - k % interval - age)), 0)]
        read = dataclasses.replace(messages[2 * k], q_BN=late.q_BN)
        yield messages[2 * k], read, ONE * (k % interval == 0), row(torque)


def angle(first, second):
    return (rotation(first).inv() * rotation(second)).magnitude()


def navigated(p, flight):
    """The errors of the attitude and the rate at each step, and the last state."""
    navigator, errors = Navigator(p), []
    state = unstarted(navigator)
    for truth, read, _, torque in flight:
        estimate, state = navigator.update(read, torque, HEALTHY, state)
        rate_error = np.linalg.norm(estimate.omega - truth.omega_BN_B)
        errors.append((angle(estimate.q_BN, truth.q_BN), rate_error))
    return np.array(errors), state


def test_new_and_timely_readings_are_taken_as_they_are():
    errors, state = navigated(timed(), readings())
    assert_allclose(errors, navigated(parameters(), readings())[0], atol=2e-6)
    assert (state.latency.age, state.latency.is_slow) == (0, 0)


@pytest.mark.parametrize(("age", "interval"), [(0, 2), (0, 5), (0.5, 1), (1, 1), (1, 2), (2, 5)])
def test_the_navigator_finds_the_age_and_does_not_blame_the_gyro(age, interval):
    errors, state = navigated(timed(), readings(age, interval))
    assert state.latency.age.item() == pytest.approx(age, abs=0.02)
    assert (errors[STEPS // 2 :].max(axis=0) < [1e-3, 5 * GYRO_NOISE]).all()
    unaware = navigated(parameters(), readings(age, interval))[0]
    assert unaware[STEPS // 2 :, 0].max() > 10 * errors[STEPS // 2 :, 0].max()


@pytest.mark.parametrize("interval", [1, 2])
def test_a_wild_gyro_teaches_no_age_and_carries_no_reading(rng, interval):
    def spoiled(truth, read, *others):
        gyro = read.omega_BN_B + rng.normal(0, 0.05, 3)
        return truth, dataclasses.replace(read, omega_BN_B=gyro), *others

    errors, state = navigated(timed(), (spoiled(*each) for each in readings(0, interval)))
    assert state.latency.age == 0
    assert errors[STEPS // 2 :].max() < 1e-3 * interval**2


def test_a_body_at_rest_does_not_make_its_tracker_seem_slow():
    rest = Spacecraft().message()
    creeping = dataclasses.replace(rest, omega_BN_B=row([1e-5, 0, 0]))
    flight = [(rest, creeping, ONE, row([0, 0, 0]))] * 20
    errors, state = navigated(timed(), flight)
    assert state.latency.is_slow == 0
    assert_allclose(errors, navigated(parameters(), flight)[0], atol=1e-12)


@pytest.mark.parametrize(("age", "interval"), [(0, 2), (1, 1), (2, 5)])
def test_the_rate_estimator_allows_for_late_readings(age, interval):
    def worst(p):
        estimator, errors = RateEstimator(p), []
        state = unstarted(estimator)
        for truth, read, _, torque in readings(age, interval):
            omega, state = estimator.update(read, torque, state)
            errors.append(np.linalg.norm(omega - truth.omega_BN_B))
        return max(errors[STEPS // 2 :])

    assert worst(timed()) < 3e-4 < 0.2 * worst(parameters())


def filtered(stated, age, is_flag_held=False):
    kalman, errors = AttitudeFilter(timed(stated * PERIOD, has_filter=True)), []
    state = unstarted(kalman)
    for truth, read, is_new, _ in readings(age, 5):
        state = kalman.update(read.q_BN, read.omega_BN_B, ONE if is_flag_held else is_new, state)
        errors.append(angle(state.q_BN, truth.q_BN))
    return np.array(errors), state


@pytest.mark.parametrize(("stated", "age"), [(0, 0), (1.5, 1.5), (2, 2), (2, 3), (2, 1)])
def test_the_attitude_filter_allows_for_a_stated_age_and_finds_another(stated, age):
    errors, state = filtered(stated, age)
    assert state.latency.age.item() == pytest.approx(age, abs=0.02)
    assert errors[0 if stated == age else STEPS // 2 :].max() < 1e-3


def test_repeats_that_are_flagged_as_new_do_not_change_the_attitude_filter():
    (errors, state), (held_errors, held) = filtered(2, 2), filtered(2, 2, is_flag_held=True)
    assert_allclose(held_errors, errors, atol=1e-12)
    assert_allclose(flatten(held.covariance), flatten(state.covariance), atol=1e-9)


def test_the_screen_passes_an_attitude_on_bit_for_bit():
    screen = InputScreen(parameters())
    state = unstarted(screen)
    for _, read, _, _ in readings(0, 2):
        screened, _, state = screen.update(read, state)
        assert (screened.q_BN == read.q_BN).all()


def test_the_age_estimator_is_the_textbook_seven_state_kalman_filter(rng, monkeypatch):
    for name in ("_BIAS_FORGETTING", "_LINEARISATION_ERROR"):
        monkeypatch.setattr(f"flight_software.navigation.age.{name}", 0.0)
    monkeypatch.setattr("flight_software.navigation.age._NOISE_EXCITATION", 1e-6)
    ours, eye, bias, drift = AgeEstimator(parameters()), np.eye(3), rng.normal(size=3), 0.3
    # The states are the drift, the bias and the age. The first reading's noise is the first drift.
    state, x, covariance = unstarted(ours)._replace(drift_variance=ONE), np.zeros(7), np.eye(7)
    rate, summed = np.zeros(3), np.zeros(3)
    for steps in rng.integers(1, 4, 25):
        change = rng.normal(size=3)
        lead = 0.8 * change + steps * bias + rng.normal(0, 0.3, 3)
        state = ours.update(row(lead), row(change), steps * ONE, drift * ONE, ONE, state)
        transition, rate, summed = np.eye(7), rate + change, summed + lead
        transition[:3, 3:6] = steps * eye
        x, covariance = transition @ x, transition @ covariance @ transition.T
        covariance[:3, :3] += drift**2 * eye
        seen = np.column_stack([eye, 0 * eye, rate])
        gain = covariance @ seen.T @ np.linalg.inv(seen @ covariance @ seen.T + eye)
        x, covariance = x + gain @ (summed - seen @ x), covariance - gain @ seen @ covariance
        found = state.excess.item(), ours.estimates(state)[1].item() ** 2
        assert_allclose(found, (x[6], covariance[6, 6]), atol=1e-9)
    assert ours.estimates(state)[0].item() == pytest.approx(0.8, abs=0.15)
