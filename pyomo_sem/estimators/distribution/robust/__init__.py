"""Tests, fit indices and standard errors that assume no normality and no simple sample."""
