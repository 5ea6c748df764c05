"""Expressions: the graph, its grammar, derivatives and exact values."""
