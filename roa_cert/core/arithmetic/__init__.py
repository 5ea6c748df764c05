"""Enclosures: balls, second-order forms, Taylor models and definiteness."""
