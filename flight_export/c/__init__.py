"""A policy as static C99: generating it, running it and sizing it."""
