"""A run as data, text, a figure or an animation."""
