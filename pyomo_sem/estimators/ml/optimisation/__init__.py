"""Finds and examines a maximum of the likelihood."""
