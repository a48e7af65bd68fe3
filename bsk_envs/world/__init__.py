"""Sensors, actuators, latency and perturbations around the dynamics."""

from bsk_envs.support.aliases import keep_old_names

keep_old_names(__name__)
