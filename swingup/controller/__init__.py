"""A law, a proved region and the switch between them, put together."""
