"""The distributions of ordinal, count and censored outcomes, given their linear predictors."""
