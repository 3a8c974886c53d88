"""The probability model: normal latents and errors, and what they imply."""
