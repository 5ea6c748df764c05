"""Rules about [[require]], time and phases."""
