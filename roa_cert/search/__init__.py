"""The finders. They search in floating point, and the core checks what they find."""
