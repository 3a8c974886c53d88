"""Start values, for every estimator."""
