"""TD7's training loop and update."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import (
    GymEnv,
    MaybeCallback,
    ReplayBufferSamples,
    Schedule,
)
from torch import Tensor
from torch.nn import functional

from agents.algorithms.td7.assessment import Assessment
from agents.algorithms.td7.policy import Td7Policy
from agents.algorithms.td7.replay import MIN_PRIORITY, PrioritisedReplayBuffer


class TD7(OffPolicyAlgorithm):
    """TD7 (Fujimoto et al., 2023, "For SALE: State-Action Representation Learning").

    Without checkpoints, updates follow `train_freq` and `gradient_steps`, as in TD3. With them,
    those two are ignored: the actor is held fixed for an assessment, and then one update runs
    for each transition collected. An assessment fails as soon as a return falls below the
    checkpoint's worst, and passes after one episode, or `late_assessment_episodes` once
    `steps_before_checkpointing` updates are done. At that switch the return to beat is
    multiplied by `reset_weight`, which lowers a positive return but raises a negative one.

    With several environments, an assessment pools the finished episodes that began after the
    last update and after the warm-up. All that finish on its last step count, so it may see
    more than it needs. Transitions of the other episodes are still stored and earn updates.

    Stable-Baselines3 runs a learning-rate schedule to its end in every call of `learn`. Give
    `schedule_timesteps` to spread it over that many steps instead, however they are divided.
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"MlpPolicy": Td7Policy}
    policy: Td7Policy
    replay_buffer: PrioritisedReplayBuffer

    def __init__(
        self,
        policy: str | type[Td7Policy],
        env: GymEnv | str,
        learning_rate: float | Schedule = 3e-4,
        buffer_size: int = 1_000_000,
        learning_starts: int = 100,
        batch_size: int = 256,
        gamma: float = 0.99,
        exploration_noise: float = 0.1,
        target_policy_noise: float = 0.2,
        target_noise_clip: float = 0.5,
        policy_delay: int = 2,
        target_update_interval: int = 250,
        priority_exponent: float = 0.4,
        use_checkpoints: bool = True,
        steps_before_checkpointing: int = 750_000,
        late_assessment_episodes: int = 20,
        reset_weight: float = 0.9,
        train_freq: int | tuple[int, str] = 1,
        gradient_steps: int = 1,
        schedule_timesteps: int | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        tensorboard_log: str | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: torch.device | str = "cpu",
        _init_setup_model: bool = True,
    ) -> None:
        super().__init__(
            policy,
            env,
            learning_rate,
            buffer_size=buffer_size,
            learning_starts=learning_starts,
            batch_size=batch_size,
            gamma=gamma,
            # With checkpoints, `train` looks for a verdict after every step.
            train_freq=1 if use_checkpoints else train_freq,
            gradient_steps=1 if use_checkpoints else gradient_steps,
            replay_buffer_class=PrioritisedReplayBuffer,
            policy_kwargs={**(policy_kwargs or {}), "use_checkpoints": use_checkpoints},
            tensorboard_log=tensorboard_log,
            verbose=verbose,
            device=device,
            support_multi_env=True,
            seed=seed,
            sde_support=False,
            supported_action_spaces=(spaces.Box,),
        )
        self.exploration_noise = exploration_noise
        self.target_policy_noise = target_policy_noise
        self.target_noise_clip = target_noise_clip
        self.policy_delay = policy_delay
        self.target_update_interval = target_update_interval
        self.priority_exponent = priority_exponent
        self.use_checkpoints = use_checkpoints
        self.steps_before_checkpointing = steps_before_checkpointing
        self.late_assessment_episodes = late_assessment_episodes
        self.reset_weight = reset_weight
        self.schedule_timesteps = schedule_timesteps

        self.target_range = (math.inf, -math.inf)
        # No target has been seen yet, so the first ones are the rewards alone.
        self.clip_range = (0.0, 0.0)
        # `load` builds the model without an environment and then restores the assessment.
        self.assessment = Assessment(self.env.num_envs if self.env else 1)
        if _init_setup_model:
            self._setup_model()

    # Collecting experience

    def learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int = 4,
        tb_log_name: str = "TD7",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        """Collect and train. An unfinished assessment carries over to the next call."""
        if reset_num_timesteps or self._last_obs is None:
            self.assessment.start_episodes(self.n_envs)
        return super().learn(
            total_timesteps, callback, log_interval, tb_log_name, reset_num_timesteps, progress_bar
        )

    @torch.no_grad()
    def _sample_action(
        self, learning_starts: int, action_noise: ActionNoise | None = None, n_envs: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """Explore with the current actor; the inherited method would use the checkpoint."""
        shape = (n_envs, *(self.action_space.shape or ()))
        if self.num_timesteps < learning_starts:
            action = 2.0 * torch.rand(shape) - 1.0
        else:
            observation = torch.as_tensor(self._last_obs, dtype=torch.float32, device=self.device)
            action = self.policy.actor(observation).cpu().reshape(shape)
            action = (action + self.exploration_noise * torch.randn(shape)).clamp(-1.0, 1.0)
        return self.policy.unscale_action(action.numpy()), action.numpy()

    def _store_transition(
        self,
        replay_buffer: ReplayBuffer,
        buffer_action: np.ndarray,
        new_obs: np.ndarray | dict[str, np.ndarray],
        reward: np.ndarray,
        dones: np.ndarray,
        infos: list[dict[str, Any]],
    ) -> None:
        super()._store_transition(replay_buffer, buffer_action, new_obs, reward, dones, infos)
        if self.use_checkpoints:
            # The stored rewards are unnormalised, so returns stay comparable over time.
            self.assessment.observe(
                replay_buffer.rewards[replay_buffer.pos - 1],
                dones.astype(bool),
                warming_up=self.num_timesteps - self.n_envs < self.learning_starts,
            )

    def _update_current_progress_remaining(self, num_timesteps: int, total_timesteps: int) -> None:
        horizon = self.schedule_timesteps or total_timesteps
        self._current_progress_remaining = max(1.0 - num_timesteps / horizon, 0.0)

    # Training

    def train(self, gradient_steps: int, batch_size: int) -> None:
        """Run the updates that are due: with checkpoints, none until an assessment ends."""
        if self.use_checkpoints:
            if self.assessment.passed:
                self.policy.take_checkpoint()
            elif not self.assessment.failed:
                return
            gradient_steps = self.assessment.conclude()
            self.logger.record("train/checkpoint_return", self.assessment.record)

        self._update_learning_rate(list(self.optimizers().values()))
        for _ in range(gradient_steps):
            if self._n_updates == self.steps_before_checkpointing:
                self.assessment.lengthen(self.late_assessment_episodes, self.reset_weight)
            self._update(batch_size)
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")

    def _update(self, batch_size: int) -> None:
        self._n_updates += 1
        indices = self.replay_buffer.draw_indices(batch_size)
        batch = self.replay_buffer.gather(indices, self._vec_normalize_env)

        self._update_encoders(batch)

        zs = self.policy.actor.encoder(batch.observations)
        errors = self._update_critic(batch, zs)
        priorities = errors.clamp(min=MIN_PRIORITY) ** self.priority_exponent
        self.replay_buffer.set_priorities(indices, priorities.cpu().numpy())

        if self._n_updates % self.policy_delay == 0:
            self._update_actor(batch.observations, zs)

        if self._n_updates % self.target_update_interval == 0:
            self.policy.replace_targets()
            self.clip_range = self.target_range

    def _update_encoders(self, batch: ReplayBufferSamples) -> None:
        policy = self.policy
        with torch.no_grad():
            next_zs = policy.state_encoder(batch.next_observations)
        zsa = policy.state_action_encoder(policy.state_encoder(batch.observations), batch.actions)
        self._descend("encoder", functional.mse_loss(zsa, next_zs))

    def _update_critic(self, batch: ReplayBufferSamples, zs: Tensor) -> Tensor:
        """Fit both critics, and return the larger of their errors on each transition."""
        targets = self._value_targets(batch)
        lowest, highest = self.target_range
        self.target_range = (min(lowest, targets.min().item()), max(highest, targets.max().item()))

        zsa = self.policy.frozen_state_action_encoder(zs, batch.actions)
        values = self.policy.critic(batch.observations, batch.actions, zsa, zs)
        # The Huber loss turns linear where priorities start to grow, which is what lets
        # prioritised replay do without importance weights.
        losses = functional.huber_loss(
            values, targets.expand_as(values), reduction="none", delta=MIN_PRIORITY
        )
        self._descend("critic", losses.sum(dim=1).mean())
        return (values.detach() - targets).abs().amax(dim=1)

    @torch.no_grad()
    def _value_targets(self, batch: ReplayBufferSamples) -> Tensor:
        policy, observations = self.policy, batch.next_observations
        zs = policy.target_actor.encoder(observations)
        noise = self.target_policy_noise * torch.randn_like(batch.actions)
        noise = noise.clamp(-self.target_noise_clip, self.target_noise_clip)
        actions = (policy.target_actor.head(observations, zs) + noise).clamp(-1.0, 1.0)
        zsa = policy.target_state_action_encoder(zs, actions)
        values = policy.target_critic(observations, actions, zsa, zs).amin(dim=1, keepdim=True)
        # The critics extrapolate badly on the embeddings of unseen actions.
        values = values.clamp(*self.clip_range)
        return batch.rewards + self.gamma * (1.0 - batch.dones) * values

    def _update_actor(self, observations: Tensor, zs: Tensor) -> None:
        policy = self.policy
        # Only the gradient through the critic is wanted, not that of its weights.
        policy.critic.requires_grad_(False)
        actions = policy.actor.head(observations, zs)
        zsa = policy.frozen_state_action_encoder(zs, actions)
        self._descend("actor", -policy.critic(observations, actions, zsa, zs).mean())
        policy.critic.requires_grad_(True)

    def _descend(self, name: str, loss: Tensor) -> None:
        optimizer = self.optimizers()[name]
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        self.logger.record_mean(f"train/{name}_loss", loss.item())

    # Saving and resuming

    def optimizers(self) -> dict[str, torch.optim.Optimizer]:
        return {
            "encoder": self.policy.encoder_optimizer,
            "critic": self.policy.critic_optimizer,
            "actor": self.policy.actor_optimizer,
        }

    def counters(self) -> dict[str, float]:
        """Every scalar of training state. Some may be infinite."""
        return {
            "timesteps": float(self.num_timesteps),
            "episodes": float(self._episode_num),
            "updates": float(self._n_updates),
            "lowest_target": self.target_range[0],
            "highest_target": self.target_range[1],
            "clip_low": self.clip_range[0],
            "clip_high": self.clip_range[1],
            **(self.assessment.counters() if self.use_checkpoints else {}),
        }

    def restore_counters(self, counters: Mapping[str, float]) -> None:
        self.num_timesteps = int(counters["timesteps"])
        self._episode_num = int(counters["episodes"])
        self._n_updates = int(counters["updates"])
        self.target_range = (counters["lowest_target"], counters["highest_target"])
        self.clip_range = (counters["clip_low"], counters["clip_high"])
        if self.use_checkpoints:
            self.assessment.restore_counters(counters)

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", *(f"policy.{name}_optimizer" for name in self.optimizers())], []
