"""`Results`, and the verdict and standard errors that every estimator shares."""
