"""Pictures of a result. They are drawn in floating point, and prove nothing."""

from roa_cert.plotting.figure import plot, save_plot
from roa_cert.plotting.pictures import require_picture

__all__ = ["plot", "require_picture", "save_plot"]
