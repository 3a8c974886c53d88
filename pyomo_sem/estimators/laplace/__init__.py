"""The estimator `laplace`: scores, parameters and variances in one program."""
