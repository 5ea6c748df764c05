"""The rules of proof, one theorem a file."""
