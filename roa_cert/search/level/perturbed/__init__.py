"""What a sampled or perturbed loop adds to the search for a level: an inner level."""
