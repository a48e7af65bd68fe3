"""Your own cost and observation, under our trainer and under stock Stable-Baselines3.

The flags are `--out DIR` and `--steps N`, which is for Stable-Baselines3; `apg` gets 30 times it.
"""

import argparse
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO

import slewlab


def calm_about_z(truth: Any, action: Any) -> Any:
    """A cost for each episode, from its true state in SI."""
    return (truth.omega_BN_B[:, 2] / 0.05) ** 2


def rate_about_z(measured: Any) -> Any:
    """One more input for the network, from what the sensors give."""
    return np.tanh(measured.omega_BN_B[:, 2] / 0.05)


def main(out: Path, steps: int) -> slewlab.Comparison:
    """Train both, compare them with `braking` in Basilisk, and export them."""
    own: dict[str, Any] = {"costs": [calm_about_z], "observations": [rate_about_z]}
    ours = slewlab.train("innocube", out / "apg", algo="apg", steps=30 * steps, **own)

    env = gym.make("bsk_envs:bsk_envs/InnoCube-v0", backend="twin", **own)
    stock = PPO("MlpPolicy", env, seed=0).learn(steps)

    scenario = slewlab.with_own("innocube", **own)  # that of the env
    controllers: dict[str, Any] = {"apg": ours, "stock PPO": stock, "braking": "braking"}
    comparison = slewlab.compare(scenario, controllers, out, episodes=20)
    slewlab.export(ours)
    slewlab.export(stock, out / "stock", scenario=scenario)
    return comparison


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("build/extending"))
    parser.add_argument("--steps", type=int, default=100_000)
    print(slewlab.tables.metrics_table(main(**vars(parser.parse_args()))).markdown())
