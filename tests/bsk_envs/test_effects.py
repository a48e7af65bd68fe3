"""Each effect of the high-fidelity world against a closed form."""

import numpy as np
import pytest
from Basilisk.utilities.orbitalMotion import atmosphericDensity

from bsk_envs import InputError, load_scenario
from bsk_envs.dynamics.orbit import EARTH_MU, Orbit
from bsk_envs.maths.draws import Draws
from bsk_envs.scenario.fidelity import at_fidelity, for_training
from bsk_envs.world.episodes import World
from flight_software.maths import attitude

J, JS, TOP = np.array([0.0427, 0.0427, 0.0068]), 5.1e-5, 10_000 * np.pi / 30
DRAWS = Draws.of_episodes(3, [0])


def flown(changes, torques, backend="basilisk", base="innocube", draws=DRAWS):
    """The true and the measured views from the start on."""
    scenario = load_scenario(base, {"randomisation.inertia": "none", **changes})
    world = World(scenario, len(draws), backend)
    views = [world.reset(draws)]
    views += [world.step(np.tile(np.array(each, float), (len(draws), 1))) for each in torques]
    return tuple(zip(*views, strict=True))


def in_orbit(truth):
    orbit = Orbit(load_scenario("innocube").environment)
    vectors = orbit.position_velocity(orbit.draw_phase(DRAWS) + orbit.mean_motion / 2)
    return (attitude.to_body(truth.q_BN, each)[0] for each in vectors)


def test_gravity_gradient():
    (first, after), _ = flown({"environment.gravity_gradient": True}, [[0, 0, 0]])
    r, _ = in_orbit(first)
    torque = 3 * EARTH_MU / np.linalg.norm(r) ** 5 * np.cross(r, J * r)
    np.testing.assert_allclose((J - JS) * after.omega_BN_B[0], torque, rtol=1e-4, atol=1e-14)


def test_drag():
    arm = [0.01, -0.02, 0.03]
    changes = {"environment": {"drag_area": 0.03, "pressure_centre": arm, "density": 1e-12}}
    (first, after), _ = flown(changes, [[0, 0, 0]])
    _, v = in_orbit(first)
    force = -0.5 * 1e-12 * 2.2 * 0.03 * np.linalg.norm(v) * v
    np.testing.assert_allclose((J - JS) * after.omega_BN_B[0], np.cross(arm, force), rtol=1e-3)


@pytest.mark.parametrize(("km", "standard"), [(300, 1.916e-11), (500, 5.215e-13), (700, 3.07e-14)])
def test_drag_follows_the_1976_standard_atmosphere(km, standard):
    table = {"drag_area": 0.03, "pressure_centre": [0.01, -0.02, 0.03], "altitude": f"{km} km"}
    usual, stated = (
        np.linalg.norm(flown({"environment": each}, [[0, 0, 0]])[0][1].omega_BN_B)
        for each in (table, table | {"density": standard})
    )
    assert usual == pytest.approx(stated, rel=0.3)  # Basilisk's fit, over three decades


@pytest.mark.parametrize("apogee", [700e3, 1500e3])
def test_drag_follows_the_local_density_on_an_eccentric_orbit(apogee):
    """An ideal body at rest, too heavy to turn, gathers the angular impulse of the drag."""
    radius, arm = 6378136.6 + (300e3 + apogee) / 2, np.array([0.01, -0.02, 0.03])
    orbit = {"altitude": radius - 6378136.6, "eccentricity": (apogee - 300e3) / 2 / radius}
    changes = {
        "environment": orbit | {"anomaly": -1.0, "drag_area": 1.0, "pressure_centre": arm.tolist()},
        "spacecraft": {"inertia": [1e6] * 3},
        "timing": {"control_period": 10, "integration_step": 10, "duration": 3000},
    }
    truths, _ = flown(changes, np.zeros((300, 3)), base="envisat")
    scenario, t = load_scenario("envisat", changes), np.arange(0.5, 3000)
    r, v = Orbit(scenario.environment).position_velocity(np.zeros(1), t)
    density = [atmosphericDensity(x / 1e3 - 6378.1366) for x in np.linalg.norm(r, axis=1)]
    forces = -0.5 * 2.2 * (density * np.linalg.norm(v, axis=1))[:, None] * v
    impulse = np.cross(arm, attitude.to_body(truths[0].q_BN, forces.sum(axis=0)[None])[0])
    assert np.linalg.norm(1e6 * truths[-1].omega_BN_B[0] - impulse) < 1e-3 * np.linalg.norm(impulse)
    peak = np.linalg.norm(forces, axis=1).max() * np.linalg.norm(arm)
    assert for_training(scenario)["environment.slow_torque"] == pytest.approx(peak, rel=1e-3)


def test_nadir_points_z_down_and_x_ahead():
    truths, _ = flown({"reference.kind": "nadir"}, [[0, 0, 0]], "twin")
    orbit = Orbit(load_scenario("innocube").environment)
    r, v = (
        each[0] / np.linalg.norm(each) for each in orbit.position_velocity(orbit.draw_phase(DRAWS))
    )
    dcm = attitude.flat_dcm(truths[0].q_RN).reshape(3, 3)
    np.testing.assert_allclose(dcm[[2, 0]], [-r, v], atol=1e-12)
    turn = attitude.to_rotation_vector(attitude.relative(truths[1].q_RN, truths[0].q_RN))
    np.testing.assert_allclose(turn, truths[0].omega_RN_R, atol=1e-12)


@pytest.mark.parametrize("kind", ["coulomb", "viscous"])
def test_friction_spins_a_wheel_down(backend, kind):
    size = {"coulomb": 1e-6, "viscous": 1e-7}[kind]
    changes = {"actuators.initial_speed": 0.02, f"actuators.{kind}_friction": size}
    truths, _ = flown({**changes, "spacecraft.inertia": [40, 40, 40]}, [[0, 0, 0]] * 20, backend)
    first = truths[0].wheel_speeds
    expected = first * np.exp(-size / JS * 20)
    if kind == "coulomb":
        expected = first - np.sign(first) * size / JS * 20
    assert 0 < np.abs(first).max() <= 0.02 * TOP
    np.testing.assert_allclose(truths[-1].wheel_speeds, expected, rtol=1e-4)


def test_stiction_holds_a_wheel_that_sliding_friction_would_not():
    sliding = {"actuators.coulomb_friction": 1e-5, "timing.integration_step": 0.01}
    sticking = {**sliding, "actuators.static_friction": 4e-5}
    free, stuck = (
        flown(each, [[2e-5, 0, 0]] * 20)[0][-1].wheel_speeds[0, 0] for each in (sliding, sticking)
    )
    assert free == pytest.approx(-1e-5 / JS * 20, rel=0.02)
    assert abs(stuck) < 2.0  # the stiction speed, at which friction peaks


def test_stiction_acts_at_high_fidelitys_own_step():
    drives = at_fidelity(load_scenario("largesat"), "high").actuators
    sliding, static = drives.coulomb_friction, drives.static_friction
    assert (sliding, static) == pytest.approx((0.002, 0.003))
    # The wheel is run up and back through zero, too quickly for any step to end near rest.
    torques = [[0.1, 0, 0]] * 10 + [[-0.1, 0, 0]] * 20

    def friction(peak):
        changes = {"actuators.coulomb_friction": sliding, "actuators.static_friction": peak}
        truths, _ = flown(changes, torques, base="largesat")
        spins = [each.wheel_speeds[0, 0] + each.omega_BN_B[0, 0] for each in truths]
        return 0.0796 * np.diff(spins) + np.array(torques)[:, 0]

    # Basilisk adds √(2e) (static - sliding) x exp(-x²) for x = Ω/(√2 β), and rounds the sliding
    # friction off as tanh(10 Ω/β). The wheel crosses their integrals over Ω at a steady rate.
    beta, sticking = drives.stiction_speed, friction(static)
    area = np.sqrt(np.e) * beta * (static - sliding) - beta * sliding * np.log(2) / 10
    extra = (sticking - friction(0))[:10].sum()
    assert extra == pytest.approx(area * 0.0796 / (0.1 - sliding), rel=0.05)
    assert sticking[20:].min() == pytest.approx(-static, rel=0.03)


@pytest.mark.parametrize(
    "path",
    ["sensors.latency", "actuators.coulomb_friction", "task.tumble", "environment.drag_area"],
)
def test_a_stated_zero_beats_high_fidelity(path, tmp_path):
    def value(scenario):
        table, field = path.split(".")
        return getattr(getattr(at_fidelity(scenario, "high"), table), field)

    (tmp_path / "mine.toml").write_text(f'extends = "largesat"\n{path} = 0')
    assert value(load_scenario("largesat")) > 0
    assert value(load_scenario(tmp_path / "mine.toml")) == 0
    assert value(load_scenario("largesat").with_overrides({path: 0})) == 0


def test_a_torque_below_the_minimum_does_nothing(backend):
    truths, _ = flown({"actuators.min_torque": 1e-4}, [[0.9e-4, 1.1e-4, 0]], backend)
    np.testing.assert_allclose(truths[1].omega_BN_B[0], [0, 1.1e-4 / (J[1] - JS), 0], atol=1e-12)


def test_dynamic_imbalance_shakes_the_body_at_the_wheels_frequency():
    changes = {"actuators.dynamic_imbalance": 1e-8, "timing.control_period": 0.002}
    changes |= {"timing.duration": 1, "spacecraft.inertia": [1, 1, 1]}
    changes |= {"spacecraft.wheels.0.inertia": 4e-8}
    truths, _ = flown(changes, [[0.002, 0, 0]] * 3 + [[0, 0, 0]] * 200)
    speed = abs(truths[-1].wheel_speeds[0, 0])
    rates = np.array([each.omega_BN_B[0, 1] for each in truths[3:]])
    assert np.ptp(rates) / 2 == pytest.approx(1e-8 * speed**2 / speed, rel=0.01)


@pytest.mark.parametrize("latency", [0.3, 2.0, 2.3])
def test_command_latency(backend, latency):
    truths, _ = flown({"actuators.latency": latency}, [[1e-3, 0, 0]] * 4, backend)
    rates = [each.omega_BN_B[0, 0] for each in truths]
    np.testing.assert_allclose(rates, 1e-3 / (J[0] - JS) * np.maximum(np.arange(5) - latency, 0))


@pytest.mark.parametrize("latency", [0.3, 2.0, 2.3])
def test_sensor_latency(backend, latency):
    _, seen = flown({"sensors.latency": latency}, [[1e-3, 0, 0]] * 4, backend)
    rates = [each.omega_BN_B[0, 0] for each in seen]
    np.testing.assert_allclose(rates, 1e-3 / (J[0] - JS) * np.maximum(np.arange(5) - latency, 0))


def test_noise_spikes_and_tumble_have_their_sizes():
    sensors = {"attitude_noise": 1e-4, "gyro_noise": 2e-4}
    sensors |= {"wheel_spike_probability": 0.1, "wheel_spike_size": 50}
    many = Draws.of_episodes(0, np.arange(4000))
    (truth,), (seen,) = flown({"sensors": sensors, "task.tumble": 0.05}, [], "twin", draws=many)
    error = attitude.to_rotation_vector(attitude.relative(seen.q_BN, truth.q_BN))
    assert error.std() == pytest.approx(1e-4, rel=0.03)
    assert (seen.omega_BN_B - truth.omega_BN_B).std() == pytest.approx(2e-4, rel=0.03)
    assert set(np.unique(seen.wheel_speeds)) == {-50, 0, 50}
    assert (seen.wheel_speeds != 0).mean() == pytest.approx(0.1, rel=0.1)
    np.testing.assert_allclose(np.linalg.norm(truth.omega_BN_B, axis=1), 0.05)


def test_the_ramp_and_the_gyro_ripple(backend):
    truths, seen = flown({}, [[1.6e-4, 0, 0]] * 40, backend, "cubesat-rate")
    t, full = 0.05 * np.arange(41), 1.6e-4 / (10 * 0.1**2 / 6 - 0.0097 * 0.022**2 / 2)
    expected = full * np.where(t < 0.5, t**2, t - 0.25)
    np.testing.assert_allclose([each.omega_BN_B[0, 0] for each in truths], expected, rtol=1e-9)
    ripple = 1 + 0.01 * np.sin(2 * np.pi * 0.02 * t)
    np.testing.assert_allclose(
        [each.omega_BN_B[0, 0] for each in seen], expected * ripple, rtol=1e-9
    )


def test_a_speed_command_delivers_the_same_momentum(backend):
    changes = {"actuators.command": "speed", "actuators.speed_loop_time": 2}
    truths, _ = flown(changes, [[1e-4, 0, 0]] + [[0, 0, 0]] * 30, backend)
    speeds = np.array([each.wheel_speeds[0, 0] for each in truths[1:]])
    np.testing.assert_allclose(speeds, -1e-4 / JS * (1 - 0.5 ** np.arange(1, 32)), rtol=2e-3)


@pytest.mark.parametrize("axis", range(3))
def test_the_pyramid_turns_about_every_axis_with_a_wheel_dead(backend, axis):
    torque = 0.15 * np.eye(3)[axis]
    changes = {"actuators.failure": {"wheel": 2, "time": 0.5}, "actuators.ramp_time": 0}
    truths, _ = flown(changes, [torque] * 30, backend, "pyramid-rate")
    craft = load_scenario("pyramid-rate").spacecraft
    hub = craft.inertia_matrix - craft.moving_inertia
    given = np.diff([each.omega_BN_B[0] for each in truths], axis=0) @ hub / 0.05
    assert np.abs(given[10] - torque).max() > 0.03, "the failure has yet to be found"
    np.testing.assert_allclose(given[[9, -1]], [torque, torque], atol=1e-9)
    spins = [each.wheel_speeds[0, 2] + each.omega_BN_B[0] @ craft.wheel_axes[2] for each in truths]
    assert spins[9] != pytest.approx(spins[10])
    assert spins[-1] == pytest.approx(spins[10])


@pytest.mark.parametrize("name", ["innocube", "cubesat6u-squad", "envisat-flex", "pyramid-rate"])
def test_high_fidelity_flies_in_basilisk_and_trains_on_the_twin(name):
    high = at_fidelity(load_scenario(name), "high")
    with pytest.raises(InputError, match="drag_area: the twin does not model"):
        World(high, 1, "twin")
    for scenario, backend in (
        (high, "basilisk"),
        (high.with_overrides(for_training(high)), "twin"),
    ):
        world = World(scenario, 4, backend)
        world.reset(Draws.of_episodes(0, range(4)))
        truth, seen = world.step(np.zeros((4, 3)))
        assert 0 < np.abs(truth.omega_BN_B - seen.omega_BN_B).max() < 0.1
