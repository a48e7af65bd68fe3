import math

import control
import numpy as np
import pytest
import scipy.linalg

import slewlab
from bsk_envs import load_scenario
from flight_software.maths.arrays import dot
from slewlab.api import checks
from slewlab.evaluation.controllers import resolve
from slewlab.verification.corners import corners
from slewlab.verification.linearisation import LinearLoop, linearise

SPHERE = {"spacecraft.inertia": [1e4] * 3, "envelope.inertia": 0}
PD = "pd:kp=400,kw=3000,kd=0"


def rigid_loop(gains, coupling=None, frame=1, **timing):
    """Unit inertias under torque = -gains @ (angle, rate), with the angle read once a frame."""
    plant = np.eye(6, 9, 3)
    plant[3:, 3:6] = 0 if coupling is None else coupling
    law = np.kron(np.eye(frame), -gains * np.repeat([0, 1], 3))
    law[:, :3] = np.tile(-gains[:, :3], (frame, 1))
    return LinearLoop(1.0, timing.pop("latency", 0.0), plant, law, frame, **timing)


def diagonal(kp, kw):
    return np.kron([kp, kw], np.eye(3))


def test_a_pd_loop_has_the_phase_margin_and_peaks_of_its_transfer_function():
    scenario = load_scenario("envisat", SPHERE)
    loop = linearise(scenario, slewlab.make_controller(PD, scenario), 1e4 * np.eye(3))
    z = control.tf([1, 0], [1], 1.0)
    expected = 0.02 * (z + 1) / 2 / (z - 1) ** 2 + 0.3 / (z - 1)
    angles = np.geomspace(1e-3, np.pi, 20_000)
    s = 1 / (1 + expected(np.exp(1j * angles)))
    assert loop.phase_margin() == pytest.approx(
        control.stability_margins(control.frd(expected, angles[:-1:20]))[1], abs=0.01
    )
    peaks = 20 * np.log10([np.abs(s).max(), np.abs(1 - s).max()])
    np.testing.assert_allclose(loop.sensitivity_peaks(), peaks, atol=1e-3)


@pytest.mark.parametrize("seed", range(2))
def test_coupled_axes_have_python_controls_margins_loop_by_loop(seed):
    rng = np.random.default_rng(seed)
    gains = diagonal(0.04, 0.4) * (1 + 0.3 * rng.random((3, 1))) + 0.005 * rng.normal(size=(3, 6))
    nutation = np.cross(np.eye(3), 0.1 * rng.normal(size=3))
    loop = rigid_loop(gains, nutation, latency=0.3, torque_unit=1 + rng.random(3))
    whole, omega = loop.open_loop(), np.geomspace(1e-3, 3.14, 1_500)
    axes = [control.feedback(whole, np.diag(1 - own))[k, k] for k, own in enumerate(np.eye(3))]
    phases = [control.stability_margins(control.frd(x, omega), returnall=True)[1] for x in axes]
    assert loop.phase_margin() == pytest.approx(np.abs(np.concatenate(phases)).min(), abs=0.05)
    disks = np.min([control.disk_margins(each, omega) for each in axes], axis=0)[1:]
    np.testing.assert_allclose(loop.disk_margins(), disks, rtol=1e-3)
    s = np.linalg.inv(np.eye(3) + whole(np.exp(1j * omega)).transpose(2, 0, 1))
    peaks = [np.linalg.norm(each, 2, axis=(1, 2)).max() for each in (s, np.eye(3) - s)]
    np.testing.assert_allclose(loop.sensitivity_peaks(), 20 * np.log10(peaks), atol=1e-2)


def test_the_narrow_peak_of_a_lightly_damped_mode_is_not_stepped_over():
    mode = {"coupling": [13, 0, 0], "frequency": 1.6, "damping": 3e-3}
    scenario = load_scenario(
        "envisat", SPHERE | {"actual.spacecraft.modes": [mode], "actuators.latency": 1}
    )
    loop = linearise(scenario, slewlab.make_controller(PD, scenario), 1e4 * np.eye(3))
    response = loop.open_loop()[0, 0](np.exp(1j * np.linspace(1.58, 1.65, 2_000)))
    expected = -20 * np.log10(np.abs(1 + response).min())
    assert expected > 6  # the rigid loop's peak is 4 dB
    assert loop.sensitivity_peaks()[0] == pytest.approx(expected, abs=1e-2)


def test_lifting_a_loop_that_does_not_vary_changes_none_of_its_margins():
    plain = rigid_loop(diagonal(0.04, 0.4), latency=0.5)
    lifted = LinearLoop(1.0, 0.5, plain.plant, scipy.linalg.block_diag(*[plain.controller] * 3), 3)
    for margin in ("phase_margin", "sensitivity_peaks", "disk_margins", "delay_margin"):
        np.testing.assert_allclose(getattr(lifted, margin)(), getattr(plain, margin)(), rtol=1e-3)


def test_the_phase_margin_of_a_slow_reading_is_the_phase_that_makes_it_unstable():
    loop = rigid_loop(diagonal(0.08, 0.4), frame=3, attitude_age=0.5)
    whole, margin = loop.open_loop(), math.radians(loop.phase_margin())

    def radius(phase):
        turn = np.diag(np.tile([np.exp(1j * phase), 1, 1], 3))
        closed = np.linalg.solve(np.eye(9) + turn @ whole.D, turn @ whole.C)
        return np.abs(np.linalg.eigvals(whole.A - whole.B @ closed)).max()

    assert radius(0.99 * margin) < 1 < radius(1.01 * margin)


@pytest.mark.parametrize("table", ["actual.sensors", "sensors"], ids=["repeated", "filtered"])
def test_the_gain_margin_with_slow_and_old_readings_is_where_the_flown_loop_rings(table):
    readings = {f"{table}.attitude_period": 3, f"{table}.attitude_latency": 1.5}
    timing = {"timing.integration_step": 0.25, "actuators.latency": 0.25, "timing.duration": 800}
    scenario = load_scenario("envisat", SPHERE | readings | timing | {"task.slew": [1e-3, 1e-3]})
    law = slewlab.make_controller("pd:kp=1600,kw=4000,kd=0", scenario)
    up = linearise(scenario, law, 1e4 * np.eye(3)).gain_margins()[1]
    for change, rings in ((-0.5, False), (0.5, True)):
        test = {"margin_test.gain": 10 ** ((up + change) / 20)}
        flown = slewlab.simulate(scenario, law, backend="twin", overrides=test)
        assert (flown.truth.rate_error[-20:].max() > 1e-5) == rings


def test_a_law_that_carries_a_repeated_reading_on_keeps_its_margins():
    drawn = load_scenario("envisat", SPHERE | {"timing.integration_step": 0.5})
    law = slewlab.make_controller("braking:share=0.8,horizon=2.5", drawn)
    slow = drawn.with_overrides({"actual.sensors.attitude_period": 3})
    timely, repeated = (linearise(each, law, 1e4 * np.eye(3)) for each in (drawn, slow))
    assert repeated.frame == 3
    assert repeated.phase_margin() == pytest.approx(timely.phase_margin(), abs=1)


@pytest.mark.parametrize(
    ("changes", "passes"),
    [
        ({}, True),
        ({"gain_margin_db": 17}, False),
        ({"delay_margin": 5}, False),
        ({"phase_margin": "75 deg"}, False),
        ({"sensitivity_peak_db": 1}, False),
    ],
)
def test_the_required_margins_decide(changes, passes):
    # This loop has 20 log(2/0.3) = 16.5 dB, 3.9 s, 69° and a peak of 1.4 dB.
    scenario = load_scenario("envisat", SPHERE | {"requirements": changes | {"envelope": False}})
    assert checks.margins(scenario, resolve(PD, scenario)).passed == passes


def test_the_corners_move_the_spacecraft_as_built_and_leave_the_drawing():
    scenario = load_scenario("envisat-flex", {"actual.spacecraft.modes.0.frequency": 0.06})
    found = corners(scenario)
    assert all(each.scenario.as_drawn == scenario.as_drawn for each in found.values())
    modes = found["modal frequencies low and high, couplings strong"].scenario.as_built.spacecraft
    built = scenario.as_built.spacecraft
    np.testing.assert_allclose(
        modes.modal_stiffness, built.modal_stiffness * np.square([0.85, 1.15, 0.85, 1.15])
    )
    np.testing.assert_allclose(modes.coupling, 1.1 * built.coupling)
    assert modes.modes[0].damping == built.modes[0].damping / 2
    assert found["slower attitude readings"].scenario.as_built.sensors.attitude_period == 2


class Stiffening:
    """PD whose rate gain is `factor` times as high once the rate is a tenth of the requirement."""

    state_size, is_traceable = 0, True

    def __init__(self, factor):
        self.factor = factor

    def __call__(self, m, state):
        rate = m.omega_BN_B
        away = dot(rate, rate) / (dot(rate, rate) + math.radians(0.01) ** 2)
        error = 2 * m.q_BR[:, :1] * m.q_BR[:, 1:]
        return -200 * error - 3000 * (1 + (self.factor - 1) * away) * rate, state


@pytest.mark.parametrize(("factor", "passes"), [(1, True), (5, False)])
def test_flown_margins_find_a_gain_that_a_linearisation_at_rest_misses(factor, passes):
    # The sampled rate loop is unstable past 2 J/T = 20,000, which 6 dB above 15,000 is.
    scenario = load_scenario("envisat", SPHERE | {"requirements.envelope": False})
    entrant = resolve(Stiffening(factor), scenario)
    assert checks.margins(scenario, entrant).passed
    flown = checks.flown_margins(scenario, entrant, 0, "twin")
    assert flown.passed == passes
    assert flown.values["held"]["gain-down"] == 1
    assert ("lost with the gain raised by 6 dB" in flown.finding) != passes
