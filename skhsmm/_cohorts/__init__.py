"""Random effects: each subject has parameters of its own, drawn from a population.

`_effects` states the model, and `_posterior` fits it, starting from the fit in which all subjects
are alike. `_subject` gives one subject's parameters. `_predictions` uses them in place of each
prediction that the core has marked as `replaceable`, so importing this package is what hooks it in.
"""

from . import _predictions  # noqa: F401
