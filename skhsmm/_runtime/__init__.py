"""Compiling, the cache of programs, and threads. Nothing here knows of a model."""
