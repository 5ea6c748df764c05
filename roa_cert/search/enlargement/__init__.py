"""The search for a V with a larger region. It only proposes; `certify` proves."""

from roa_cert.search.enlargement.ladder import enlarge

__all__ = ["enlarge"]
