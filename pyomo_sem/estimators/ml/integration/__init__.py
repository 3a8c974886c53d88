"""Integrates over the latents that enter nonlinearly."""
