"""The classical baselines, and the search that tunes their gains."""
