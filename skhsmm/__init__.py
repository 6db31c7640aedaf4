"""Hidden semi-Markov models as scikit-learn estimators."""
