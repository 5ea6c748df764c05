"""Replaces `network`, where that is a path or an ONNX model, by its layers."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.model.scope import located


def with_layers(raw: Mapping[str, Any], notes: list[str], folder: str = "") -> Mapping[str, Any]:
    """Return a problem's tables with the network written out. A path is relative to `folder`."""
    controller = raw.get("controller")
    if not isinstance(controller, Mapping) or "network" not in controller:
        return raw
    if isinstance(given := controller["network"], list | tuple):
        return raw
    path = os.fsdecode(given) if isinstance(given, str | os.PathLike) else None
    with located("[controller] network" + (f" {shown(path, 200)}" if path else "")):
        if path is None and type(given).__name__ != "ModelProto":
            raise ProblemError(
                f"expected the path of an ONNX file, an onnx model or layers, not {shown(given)}"
            )
        try:
            from roa_cert.reading.adapters import onnx_file, onnx_layers
        except ImportError:
            raise ProblemError('reading it needs onnx: pip install "roa-cert[onnx]"') from None
        if path is None:
            layers = onnx_layers.layers_of(given, None, notes)
        else:
            path = os.path.join(folder, path)
            layers = onnx_layers.layers_of(onnx_file.opened(path), Path(path).parent, notes)
    return {**raw, "controller": {**controller, "network": layers}}
