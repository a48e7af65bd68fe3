"""PPO from Stable-Baselines3, and its recurrent form from sb3-contrib."""

import numpy as np
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback

from agents.actors import Actor
from agents.algorithms.sb3 import Sb3Learner
from agents.plan import Plan
from agents.recipe import PpoRecipe, RecurrentPpoRecipe


class BootstrapTogether(BaseCallback):
    """Adds γ V(last state) to truncated episodes in one pass; SB3 would take one pass each."""

    def _on_step(self) -> bool:
        infos = self.locals["infos"]
        ended = np.flatnonzero(self.locals["dones"])
        rows = [row for row in ended if infos[row]["TimeLimit.truncated"]]
        if rows:
            last = np.stack([infos[row].pop("terminal_observation") for row in rows])
            with torch.no_grad():
                values = self.locals["self"].policy.predict_values(torch.from_numpy(last))
            self.locals["rewards"][rows] += self.locals["self"].gamma * values[:, 0].numpy()
        return True


class PpoLearner(Sb3Learner):
    """Actor and critic are separate networks. A round is one rollout and its updates."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        recipe = plan.recipe
        assert isinstance(recipe, PpoRecipe)
        policy_kwargs = {
            "net_arch": list(recipe.hidden),
            "log_std_init": recipe.log_std_init,
            "optimizer_kwargs": {"eps": 1e-5, "fused": True},
        }
        self._lstm = recipe.lstm if isinstance(recipe, RecurrentPpoRecipe) else None
        settings = self.settings("log_std_init", "lstm")
        if self._lstm:
            policy_kwargs["lstm_hidden_size"] = self._lstm
            self.build(RecurrentPPO, "MlpLstmPolicy", policy_kwargs, **settings)
        else:
            self.build(PPO, "MlpPolicy", policy_kwargs, **settings)
            self.callback = BootstrapTogether()
        self.round_steps = recipe.n_steps * recipe.envs

    def actor(self) -> Actor:
        policy = self.model.policy
        recurrent = [policy.lstm_actor] if self._lstm else []
        sources = (*recurrent, policy.mlp_extractor.policy_net, policy.action_net)
        return self.blank_actor(lstm=self._lstm).copy_weights(*sources)

    def optimizers(self) -> dict[str, torch.optim.Optimizer]:
        return {"policy": self.model.policy.optimizer}
