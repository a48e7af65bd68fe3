"""Measures the figures in docs/results.md: `make bench`, `make results` and `make replications`."""
