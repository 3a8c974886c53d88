"""The weight strategies."""
