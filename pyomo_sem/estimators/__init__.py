"""The estimators, a folder each, and what they share."""
