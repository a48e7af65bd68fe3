"""Flying a controller and judging it: the rollout, metrics, and the least time."""
