"""The scikit-learn estimators. They differ only in how they get parameter draws."""
