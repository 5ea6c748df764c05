"""Runs a controller on the plant."""
