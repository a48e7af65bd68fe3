"""Observations and rewards, written once for both back ends and both kinds of env."""
