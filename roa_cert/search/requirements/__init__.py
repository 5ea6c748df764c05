"""`verify` and `basin` for problems with requirements, time or phases."""
