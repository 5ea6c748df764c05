"""The finders for a level of a given V: evidence that it holds, and a witness that it fails."""
