"""The model: its four parts, its parameters, and the programs that run it."""
