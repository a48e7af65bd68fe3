"""TD7: its networks, replay, update, assessments, resumption and learning."""

import math
from copy import deepcopy

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv

from agents.algorithms.td7.algorithm import TD7
from agents.algorithms.td7.assessment import Assessment
from agents.algorithms.td7.replay import PrioritisedReplayBuffer
from agents.policies.td7_networks import JoinedLinear, avg_l1_norm


class Homing(gym.Env):
    """Steer a point to the origin. The reward comes a step late, so learning must bootstrap."""

    def __init__(self, length=5):
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
        self.action_space = gym.spaces.Box(-2.0, 2.0, (1,), np.float32)
        self.length = length

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.position, self.steps = self.np_random.uniform(-1.0, 1.0, 1), 0
        return self.position, {}

    def step(self, action):
        reward = 1.0 - abs(self.position[0])
        self.position = self.position + 0.5 * action
        self.steps += 1
        return self.position, reward, False, self.steps == self.length, {}


def make_model(lengths=(5,), **overrides):
    settings = {
        "buffer_size": 2000,
        "learning_starts": 10,
        "batch_size": 32,
        "target_update_interval": 10,
        "policy_kwargs": {"width": 16},
        "seed": 0,
    }
    env = DummyVecEnv([lambda length=length: Homing(length) for length in lengths])
    return TD7("MlpPolicy", env, **settings | overrides)


def make_buffer(rows, capacity):
    """Two environments, whose rewards are the transitions' serial numbers."""
    box = gym.spaces.Box(-1.0, 1.0, (1,))
    buffer = PrioritisedReplayBuffer(capacity, box, box, device="cpu", n_envs=2)
    for row in range(rows):
        add_row(buffer, [2 * row, 2 * row + 1])
    return buffer


def add_row(buffer, rewards=(0, 0), dones=(0, 0), infos=({}, {})):
    zeros = np.zeros((2, 1))
    buffer.add(zeros, zeros, zeros, np.array(rewards), np.array(dones), infos)


def same_weights(first, second):
    pairs = zip(first.state_dict().values(), second.state_dict().values(), strict=True)
    return all(torch.equal(*pair) for pair in pairs)


def finish_episode(assessment, episode_return):
    assessment.observe(np.array([episode_return]), np.array([True]))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    np.random.seed(0)  # noqa: NPY002


def test_avg_l1_norm_gives_unit_mean_magnitude_and_survives_zero():
    normalised = avg_l1_norm(torch.tensor([[1.0, -3.0], [100.0, -300.0], [0.0, 0.0]]))
    assert normalised.tolist() == [[0.5, -1.5], [0.5, -1.5], [0.0, 0.0]]


def test_joined_linear_equals_a_linear_layer_on_the_concatenation():
    layer, parts = JoinedLinear(5, 4), (torch.randn(7, 2), torch.randn(7, 3))
    torch.testing.assert_close(layer(*parts), torch.cat(parts, 1) @ layer.weight.T + layer.bias)


def test_sampling_frequencies_follow_priorities():
    buffer = make_buffer(rows=75, capacity=300)
    priorities = np.linspace(1.0, 9.0, 150) + 5.0 * (np.arange(150) % 2)
    buffer.set_priorities(np.arange(150), priorities)
    counts = np.bincount(buffer.sample(100_000).rewards.ravel().int())
    expected = 100_000 * priorities / priorities.sum()
    assert np.all(np.abs(counts - expected) < 4.0 * np.sqrt(expected))
    assert buffer.draw_indices(10_000).max() == 149


def test_new_transitions_take_the_highest_priority_even_after_wrapping():
    buffer = make_buffer(rows=2, capacity=4)
    buffer.set_priorities(np.array([3]), 9.0)
    buffer.set_priorities(np.array([3]), 4.0)
    add_row(buffer)
    assert buffer.priorities.tolist() == [[4.0, 4.0], [1.0, 4.0]]


def test_only_true_endings_stop_bootstrapping():
    buffer = make_buffer(rows=0, capacity=4)
    add_row(buffer, dones=(1, 1), infos=({"TimeLimit.truncated": True}, {}))
    assert buffer.gather(np.array([0, 1])).dones.tolist() == [[0.0], [1.0]]


def test_priority_is_the_larger_critic_error_floored_and_smoothed():
    model = make_model(use_checkpoints=False, learning_starts=20).learn(20)
    buffer, policy = model.replay_buffer, model.policy
    buffer.rewards[:10] += 5.0
    batch = buffer.gather(np.arange(20))
    zs = policy.actor.encoder(batch.observations)
    zsa = policy.frozen_state_action_encoder(zs, batch.actions)
    errors = (policy.critic(batch.observations, batch.actions, zsa, zs) - batch.rewards).abs()
    model.train(gradient_steps=1, batch_size=1000)
    expected = np.maximum(errors.detach().numpy().max(axis=1), 1.0) ** 0.4
    assert expected.min() == 1.0 < expected.max()
    np.testing.assert_allclose(buffer.priorities[:20, 0], expected, rtol=1e-5)


def test_clipping_range_is_that_of_the_targets_up_to_the_last_replacement():
    model = make_model(use_checkpoints=False).learn(10)
    rewards = model.replay_buffer.rewards[:10]
    model.train(gradient_steps=9, batch_size=32)
    assert model.clip_range == (0.0, 0.0)
    model.train(gradient_steps=1, batch_size=32)
    first_range = (rewards.min(), rewards.max())
    assert model.clip_range == first_range

    batch = model.replay_buffer.sample(8)
    for biases, bound in (((1e3, 1e3), rewards.max()), ((1e3, -1e3), rewards.min())):
        for twin, bias in zip(model.policy.target_critic.twins, biases, strict=True):
            twin.rest[-1].bias.fill_(bias)
        torch.testing.assert_close(model._value_targets(batch), batch.rewards + 0.99 * bound)
    model.train(gradient_steps=9, batch_size=32)
    assert model.clip_range == first_range != model.target_range


def test_replacement_moves_each_generation_back_by_one():
    model = make_model(use_checkpoints=False).learn(20)
    before, policy = deepcopy(model.policy), model.policy
    model.train(gradient_steps=9, batch_size=32)
    for name in ("target_critic", "target_actor", "actor.encoder", "frozen_state_action_encoder"):
        assert same_weights(policy.get_submodule(name), before.get_submodule(name))

    model.train(gradient_steps=1, batch_size=32)
    assert same_weights(policy.target_critic, policy.critic)
    assert same_weights(policy.target_actor.head, policy.actor.head)
    assert same_weights(policy.target_actor.encoder, before.actor.encoder)
    assert same_weights(policy.target_state_action_encoder, before.frozen_state_action_encoder)
    assert same_weights(policy.actor.encoder, policy.state_encoder)
    assert same_weights(policy.frozen_state_action_encoder, policy.state_action_encoder)
    assert not same_weights(policy.actor.encoder, policy.target_actor.encoder)
    assert all(parameter.grad is None for parameter in policy.parameters())


def test_no_tensors_are_shared_between_keys():
    tensors = make_model().learn(30).policy.state_dict().values()
    assert len({tensor.untyped_storage().data_ptr() for tensor in tensors}) == len(tensors)


def test_assessment_stops_at_a_poor_return_and_passes_on_its_worst():
    assessment = Assessment(1)
    finish_episode(assessment, 10.0)
    assert assessment.passed
    assessment.conclude()
    assessment.lengthen(3, reset_weight=0.9)

    finish_episode(assessment, 20.0)
    finish_episode(assessment, 8.0)
    assert assessment.failed
    assert (assessment.conclude(), assessment.record) == (2, 9.0)

    for episode_return in (12.0, 9.5, 30.0):
        assert not assessment.passed
        finish_episode(assessment, episode_return)
    assert (assessment.conclude(), assessment.record) == (3, 9.5)


def test_assessment_skips_episodes_begun_by_another_actor():
    assessment = Assessment(2)
    assessment.observe(np.ones(2), np.array([True, False]))
    assessment.conclude()
    assessment.observe(np.array([1.0, -99.0]), np.array([False, True]))
    assert assessment.episodes == 0
    assessment.observe(np.array([2.0, 4.0]), np.array([True, True]))
    assert (assessment.episodes, assessment.worst_return, assessment.steps) == (2, 3.0, 4)


def test_only_an_actor_that_passed_is_deployed_and_updates_wait_for_the_verdict():
    model = make_model(steps_before_checkpointing=7, late_assessment_episodes=3).learn(15)
    assessed = deepcopy(model.policy.actor)
    model.assessment.record = -math.inf
    model.learn(4, reset_num_timesteps=False)
    assert model.counters()["updates"] == 5
    model.learn(1, reset_num_timesteps=False)
    assert model.counters()["updates"] == 10
    assert same_weights(model.policy.deployed, assessed)
    assert model.assessment.episodes_required == 3

    model.assessment.record = math.inf
    model.learn(5, reset_num_timesteps=False)
    assert model.counters()["updates"] == 15
    assert same_weights(model.policy.deployed, assessed)
    expected = 2.0 * assessed(torch.ones(1)).item()
    assert model.predict(np.ones(1))[0] == pytest.approx(expected, abs=1e-6)


def test_a_callback_sees_every_step_and_can_stop_training():
    class StopAtTwenty(BaseCallback):
        def _on_step(self):
            return self.n_calls < 20

    assert make_model().learn(100, StopAtTwenty()).num_timesteps == 20


@pytest.mark.parametrize("use_checkpoints", [False, True])
def test_chunks_give_the_same_outcome_as_one_call(use_checkpoints):
    settings = {
        "lengths": (5, 7),
        "use_checkpoints": use_checkpoints,
        "learning_rate": lambda remaining: 1e-3 * remaining,
        "schedule_timesteps": 100,
    }
    whole = make_model(**settings).learn(66)
    chunked = make_model(**settings)
    for _ in range(11):
        chunked.learn(6, reset_num_timesteps=False)
    assert same_weights(whole.policy, chunked.policy)
    assert whole.counters() == chunked.counters()
    (rate,) = {optimizer.param_groups[0]["lr"] for optimizer in whole.optimizers().values()}
    assert 0.0 < rate < 6e-4


def test_a_restored_model_continues_exactly():
    settings = {"lengths": (5, 7), "steps_before_checkpointing": 5, "late_assessment_episodes": 2}
    original = make_model(**settings).learn(66)
    restored = make_model(**settings, seed=1)
    restored.policy.load_state_dict(original.policy.state_dict())
    for name, optimizer in restored.optimizers().items():
        optimizer.load_state_dict(deepcopy(original.optimizers()[name].state_dict()))
    restored.restore_counters(original.counters())
    stored = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")
    for name in (*stored, "priorities", "pos", "full"):
        setattr(restored.replay_buffer, name, deepcopy(getattr(original.replay_buffer, name)))
    restored.replay_buffer.rebuild()
    restored.env, restored._last_obs = deepcopy((original.env, original._last_obs))

    for model in (original, restored):
        model.set_random_seed(2)
        model.learn(60, reset_num_timesteps=False)
    assert same_weights(original.policy, restored.policy)
    assert original.counters() == restored.counters()


def test_the_library_s_own_save_and_load_work(tmp_path):
    model = make_model().learn(30)
    model.save(tmp_path / "model")
    loaded = TD7.load(tmp_path / "model")
    assert same_weights(model.policy, loaded.policy)
    assert model.counters() == loaded.counters()


@pytest.mark.parametrize(
    ("use_checkpoints", "n_envs", "steps"), [(False, 4, 2000), (True, 1, 600), (True, 3, 600)]
)
def test_learns_to_steer_home(use_checkpoints, n_envs, steps):
    model = make_model(
        lengths=(5,) * n_envs,
        use_checkpoints=use_checkpoints,
        steps_before_checkpointing=200,
        late_assessment_episodes=3,
        learning_rate=3e-3,
        learning_starts=100,
        gamma=0.7,
    ).learn(steps)
    starts = np.linspace(-0.9, 0.9, 10)[:, None]
    # Standing still would miss by 0.5 on average.
    assert np.abs(starts + 0.5 * model.predict(starts)[0]).mean() < 0.2
