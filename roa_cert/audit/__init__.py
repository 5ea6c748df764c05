"""A second checker of certificates, which shares no code with the first.

It imports only the standard library and python-flint, and runs when this folder is copied out
alone: `python -m audit FILE`. Start reading at `checker.py`.
"""

from .checker import audit
from .reading import load
from .verdict import Finding, NoCertificate, Verdict

__all__ = ["Finding", "NoCertificate", "Verdict", "audit", "load"]
