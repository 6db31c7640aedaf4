"""Compilation, the cache of compiled programs, threads and progress. None of it knows a model."""
