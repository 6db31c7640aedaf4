"""Modes, draws, evidence and predictions, from a model and plain arrays."""
