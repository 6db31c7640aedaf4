"""Algorithms that know a log density, and nothing of the model behind it."""
