"""Scenarios: the data model, its units and its files."""
