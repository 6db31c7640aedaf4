"""`HSMMClassifier`: a chain of labelled states around any scikit-learn classifier."""
