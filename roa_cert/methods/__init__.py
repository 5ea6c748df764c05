"""The finders. They search in floating point, and `rigor` checks what they find."""
