import math
from datetime import UTC, datetime

import gymnasium as gym
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.stats import kstest

from bsk_envs import InputError, load_scenario
from bsk_envs.dynamics.sun import sun_position
from bsk_envs.maths.draws import Draws
from bsk_envs.scenario.clearances import goal_clearance, start_clearance
from bsk_envs.scenario.service import together
from bsk_envs.world.cones import Cones, margins
from bsk_envs.world.episodes import World


def cone(boresight=(1, 0, 0), direction="random", half_angle="30 deg", **more):
    return {"boresight": boresight, "direction": direction, "half_angle": half_angle, **more}


def turned(q):
    return Rotation.from_quat(q, scalar_first=True)


def angles(first, second):
    return np.arccos(np.clip((first * second).sum(axis=-1), -1, 1))


def first_states(scenario, count):
    return World(scenario, count, "twin").reset(Draws.of_episodes(0, range(count)))[0]


def test_the_least_margin_of_a_turn_is_what_dense_sampling_finds(rng):
    boresight, count = np.array([0.6, 0.0, 0.8]), 200
    directions = Rotation.random(count, rng=rng).apply([1, 0, 0])
    turns = Rotation.random(count, rng=rng).as_rotvec() * rng.uniform(0.1, 1.9, (count, 1))
    cones = Cones.about([boresight], np.column_stack([directions, np.full(count, 0.3)]))
    path = [Rotation.from_rotvec(s * turns).apply(boresight) for s in np.linspace(0, 1, 2000)]
    sampled = angles(np.array(path), directions).min(axis=0) - 0.3
    np.testing.assert_allclose(cones.margins_through(turns)[:, 0], sampled, atol=2e-4)


def test_the_benchmarks_cone_lies_midway_along_the_shortest_turn():
    truth = first_states(load_scenario("keep-out"), 500)
    start, error = turned(truth.q_BN), turned(truth.q_BN).inv() * turned(truth.q_RN)
    halfway = start * Rotation.from_rotvec(error.as_rotvec() / 2)
    np.testing.assert_allclose(truth.keep_out[:, :3], halfway.apply([1, 0, 0]), atol=1e-9)
    for values, low, width in ((error.magnitude(), 80, 100), (truth.keep_out[:, 3], 15, 15)):
        assert kstest(np.degrees(values), "uniform", (low, width)).pvalue > 0.01


def test_starts_and_every_goal_are_drawn_clear():
    cones = [cone(half_angle="60 deg"), cone((0, 1, 0), [0, 0, 2], "50 deg")]
    scenario = together(load_scenario("innocube", {"keep_out": cones}))
    world, goals = World(scenario, 200, "twin"), set()
    truth, _ = world.reset(Draws.of_episodes(0, range(200)))
    assert margins(scenario, truth.q_BN, truth.keep_out).min() >= start_clearance(scenario)
    for _ in range(2 * scenario.timing.steps):
        assert margins(scenario, truth.q_RN, truth.keep_out).min() >= goal_clearance(scenario)
        goals.add(truth.q_RN[0, 0])
        truth, _ = world.step(np.zeros((200, 3)))
    assert len(goals) > 1


def test_cones_that_are_given_replace_the_parents(tmp_path):
    text = 'extends = "keep-out"\n[[keep_out]]\nboresight = [0, 0, 2]\ndirection = "Sun"\n'
    (tmp_path / "mine.toml").write_text(text + 'half_angle = "45°"\n', "utf-8")
    (only,) = load_scenario(tmp_path / "mine.toml").keep_out
    assert (only.axis, only.direction, only.half_angle) == ((0, 0, 1), "sun", math.pi / 4)


FENCE = [cone(direction=[math.cos(k), math.sin(k), 0]) for k in np.arange(8) * math.pi / 4]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"keep_out": [cone(half_angle=30)]}, 'write degrees as "30 deg"'),
        ({"keep_out": [cone((0, 0, 0))]}, "has no direction"),
        ({"keep_out": [cone(direction="sunn")]}, "sun"),
        ({"keep_out": [cone()] * 9}, "at most 8"),
        (
            {"keep_out": [cone(direction=[1, 0, 0], name="camera")], "reference.kind": "identity"},
            r"keep_out\[0\] \(camera\): the goal puts the boresight 30° inside",
        ),
        ({"keep_out": FENCE}, "no way through"),
        ({"keep_out": [cone(direction=[x, 0, 0], half_angle=1.6) for x in (1, -1)]}, "no attitude"),
    ],
)
def test_cones_that_cannot_be_are_refused_by_cause(changes, message):
    with pytest.raises(InputError, match=message):
        first_states(load_scenario("keep-out", changes), 1)


def test_a_profile_through_a_cone_is_refused_with_the_time(tmp_path):
    rows = [f"{t},{math.cos(t / 100)},0,0,{math.sin(t / 100)}" for t in range(151)]
    (tmp_path / "turn.csv").write_text("\n".join(["t,qw,qx,qy,qz", *rows]))
    cones = [cone(direction=[math.cos(2), math.sin(2), 0])]
    changes = {"reference.file": str(tmp_path / "turn.csv"), "keep_out": cones}
    with pytest.raises(InputError, match=r"the profile .* 30° inside this cone at 100 s"):
        first_states(load_scenario("envisat", changes), 1)


@pytest.mark.parametrize(
    ("instant", "direction"),
    [
        ((2000, 3, 20, 7, 35), (1, 0, 0)),
        ((2000, 6, 21, 1, 48), (0, math.cos(math.radians(23.439)), math.sin(math.radians(23.439)))),
    ],
)
def test_the_sun_is_where_the_almanac_has_it_at_equinox_and_solstice(instant, direction):
    (sun,) = sun_position(datetime(*instant, tzinfo=UTC), np.zeros(1))
    assert math.degrees(angles(sun / np.linalg.norm(sun), np.array(direction))) < 0.01


def test_the_env_takes_cones_reports_the_margin_and_draws_them():
    env = gym.make("bsk_envs/KeepOut-v0", backend="twin", render_mode="rgb_array")
    at_rest = {"start": [1, 0, 0, 0], "goal": [0, 1, 0, 0]}
    seen, frames = [], []
    for half_angle in (0.5, 0.0):
        seen.append(env.reset(seed=0, options=at_rest | {"keep_out": [[0, 3, 0, half_angle]]})[0])
        frames.append(env.render())
        if half_angle:
            assert env.step(np.zeros(3))[4]["keep_out_margin"] == pytest.approx(math.pi / 2 - 0.5)
    assert (seen[0] != seen[1]).any()
    assert (frames[0] != frames[1]).any()
    with pytest.raises(InputError, match="half angles in rad"):
        env.reset(options={"keep_out": [[0, 1, 0, 30]]})
