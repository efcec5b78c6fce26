"""The `joint` estimator and its parts."""
