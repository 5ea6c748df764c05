"""Untrusted tools that all finders share."""
