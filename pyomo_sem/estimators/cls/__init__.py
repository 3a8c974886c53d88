"""Case-based least squares."""
