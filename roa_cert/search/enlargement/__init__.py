"""The search for a V with a larger region. It only proposes; `certify` proves."""

from roa_cert.search.enlargement.continuation import enlarge

__all__ = ["enlarge"]
