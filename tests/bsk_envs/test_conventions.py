"""What users of Gymnasium and Stable-Baselines3 expect, against those libraries' own classes."""

import copy
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode

from agents.vec_env import AttitudeVecEnv
from bsk_envs import InputError
from bsk_envs.scenario.fidelity import at_fidelity
from bsk_envs.scenario.loading import load_scenario

INNOCUBE = "bsk_envs/InnoCube-v0"


def test_options_set_the_episode_and_only_that_one(backend):
    env = gym.make("bsk_envs/Envisat-v0", backend=backend)
    options = {"start": [0.6, 0.8, 0, 0], "goal": [0.8, 0.6, 0, 0], "rate": [0.01, 0, 0]}
    _, info = env.reset(seed=0, options=options | {"inertia": [1e4, 2e4, 2.5e4]})
    np.testing.assert_array_equal(info["inertia"], np.diag([1e4, 2e4, 2.5e4]))
    info = env.step(np.array([1, 0, 0], np.float32))[-1]
    turned = 2 * (np.arccos(0.6) - np.arccos(0.8)) + 0.01 + 200 / 1e4 / 2
    assert (info["angle_error"], info["rate_error"]) == pytest.approx((turned, 0.03))
    plain = gym.make("bsk_envs/Envisat-v0", backend=backend)
    plain.reset(seed=0)
    np.testing.assert_array_equal(env.reset()[0], plain.reset()[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strat": [1, 0, 0, 0]}, "Did you mean 'start'"),
        ({"start": [1, 1, 0, 0]}, "unit quaternion"),
        ({"rate": "fast"}, r"shape \(3,\)"),
        ({"wheel_speeds": [6000, 0, 0]}, "rad/s"),
        ({"inertia": [1, 1, 3]}, "triangle"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        gym.make(INNOCUBE, backend="twin").reset(options=options)


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[key] for key in theirs], list(theirs.values())
    if isinstance(theirs, list | tuple) or getattr(theirs, "dtype", None) == "O":
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    elif theirs is None:
        assert ours is None
    else:
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_vector_env_does_what_gymnasiums_does_with_single_envs(mode, rng):
    shared = {"backend": "twin", "max_episode_steps": 4, "overrides": {"task.rate_limit": 0.15}}
    ours = gym.make_vec(INNOCUBE, 3, autoreset_mode=mode, **shared)
    theirs = gym.make_vec(INNOCUBE, 3, "sync", {"autoreset_mode": mode}, **shared)
    assert ours.metadata["autoreset_mode"] == mode
    options = {"wheel_speeds": [10.0, -20.0, 30.0]}
    assert_same(*(each.reset(seed=[7, 3, 3], options=options) for each in (ours, theirs)))
    ends = np.zeros(2, int)
    for actions in rng.uniform(-1, 1, (14, 3, 3)).astype(np.float32):
        assert_same(step := ours.step(actions), theirs.step(actions))
        ends += step[2].sum(), step[3].sum()
        if mode == AutoresetMode.DISABLED and (ended := step[2] | step[3]).any():
            assert_same(*(each.reset(options={"reset_mask": ended}) for each in (ours, theirs)))
    assert ends.all()


@pytest.mark.parametrize("name", ["innocube", "envisat-flex"])
def test_a_copy_of_the_basilisk_env_flies_on_as_the_original_does(name, rng):
    scenario = at_fidelity(load_scenario(name, {"observation.name": "guided"}), "high")
    env, actions = gym.make("bsk_envs/Attitude-v0", scenario=scenario), rng.uniform(-1, 1, (6, 3))
    env.reset(seed=1)
    for action in actions[:3]:
        env.step(action)
    copies = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    expected = [*map(env.step, actions[3:]), env.reset()]
    for each in copies:
        assert_same([*map(each.step, actions[3:]), each.reset()], expected)


def test_a_pickled_env_flies_in_another_process():
    env = gym.make(INNOCUBE)
    env.reset(seed=1), env.step(np.ones(3))
    program = "import pickle, sys; print(pickle.load(sys.stdin.buffer).step([1, 1, 1])[1])"
    printed = subprocess.check_output([sys.executable, "-c", program], input=pickle.dumps(env))
    assert float(printed) == pytest.approx(env.step(np.ones(3))[1])


@pytest.mark.filterwarnings("ignore:.*non-interactive")
def test_a_frame_shows_the_body_and_its_goal():
    def frame(mode="rgb_array", **options):
        env = gym.make(INNOCUBE, backend="twin", render_mode=mode)
        env.reset(seed=0, options={"start": [1, 0, 0, 0], "goal": [1, 0, 0, 0]} | options)
        if mode == "rgb_array":
            return env.render()[40:]  # below the caption
        shown = env.unwrapped._window.figure.axes[0].images[0].get_array()
        env.close()
        return shown[40:]

    level = frame()
    assert (level.shape, level.dtype) == ((360, 400, 3), np.uint8)
    assert data_equivalence(np.asarray(frame("human")), level)
    for moved in (frame(start=[0.8, 0.6, 0, 0]), frame(goal=[0.8, 0.6, 0, 0])):
        assert (moved != level).any(axis=2).mean() > 0.01
    batch = gym.make_vec(INNOCUBE, 2, render_mode="rgb_array")
    batch.reset(seed=0)
    assert [each.shape for each in batch.render()] == [(400, 400, 3)] * 2


def test_stable_baselines3s_vec_env_has_an_info_options_and_a_frame_for_each_env():
    env = AttitudeVecEnv("innocube", 2, render_mode="rgb_array")
    env.set_options([{}, {"rate": [0.1, 0, 0]}])
    env.reset()
    assert env.task.world.views()[0].rate_error == pytest.approx([0, 0.1])
    infos = env.step(np.zeros((2, 3)))[-1]
    infos[0]["mine"] = 1
    assert infos[1] == {}
    assert env.render().shape == (800, 400, 3)
