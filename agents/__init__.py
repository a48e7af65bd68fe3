"""Whatever turns measurements into torque, and how it is trained and judged."""

from bsk_envs.support.aliases import keep_old_names

keep_old_names(__name__)
