"""From a model and rows to a posterior."""
