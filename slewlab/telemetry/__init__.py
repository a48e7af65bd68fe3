"""A spacecraft's telemetry, from the files as they were exported to passes in SI."""
