"""Certificate files and their checker. Nothing here imports a solver or a finder."""
