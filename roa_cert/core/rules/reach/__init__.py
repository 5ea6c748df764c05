"""Rules for sets of starts, which flowpipes carry into a target."""
