"""The log-likelihood by case, and its derivatives."""
