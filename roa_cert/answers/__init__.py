"""What a run returns: results, regions, containment and certificate files."""
