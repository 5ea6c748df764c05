"""Opens an ONNX model, and reads its tensors exactly. Nothing in the model is run."""

import math
import os
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.model.network import MAX_WEIGHTS
from roa_cert.files import read_limited

MAX_BYTES = 20_000_000
_Kind = onnx.TensorProto
FLOATS: dict[int, int] = {_Kind.FLOAT16: 2, _Kind.FLOAT: 4, _Kind.DOUBLE: 8}  # their bytes
_WIDTHS = FLOATS | {_Kind.INT32: 4, _Kind.INT64: 8}


def opened(path: str) -> Any:
    if not os.path.isfile(path):
        raise ProblemError("there is no such file")
    try:
        model = onnx.ModelProto.FromString(read_limited(path, MAX_BYTES))
    except DecodeError:
        model = onnx.ModelProto()
    if not model.HasField("graph"):
        raise ProblemError("it is not an ONNX model; export the policy, as with torch.onnx.export")
    return model


def tensor_values(tensor: Any, folder: Path | None) -> Array:
    """Return a tensor as it is stored, in the model or in a file in the model's `folder`."""
    name, count = shown(tensor.name), math.prod(tensor.dims)
    if tensor.data_type not in _WIDTHS:
        raise ProblemError(f"the tensor {name} must hold floats of 16, 32 or 64 bits")
    if count > MAX_WEIGHTS:
        raise ProblemError(
            f"the tensor {name} has {count:,} weights, and the limit is {MAX_WEIGHTS:,} in all"
        )
    try:
        if min(tensor.dims, default=0) < 0:
            raise ValueError
        if tensor.data_location == _Kind.EXTERNAL:
            data = _external(tensor, folder, count * _WIDTHS[tensor.data_type])
            tensor = _Kind(data_type=tensor.data_type, dims=tensor.dims, raw_data=data)
        return onnx.numpy_helper.to_array(tensor)
    except ProblemError:
        raise
    except (ValueError, OverflowError):
        raise ProblemError(f"the data of the tensor {name} does not fit its shape") from None


def _external(tensor: Any, folder: Path | None, size: int) -> bytes:
    entries = {entry.key: entry.value for entry in tensor.external_data}
    location = str(entries.get("location", ""))
    what = f"the data of the tensor {shown(tensor.name)} is in {shown(location)}"
    if folder is None:
        raise ProblemError(f"{what}, and was not loaded; pass the model's path")
    path = Path(os.path.realpath(folder / location))
    if not path.is_relative_to(os.path.realpath(folder)):
        raise ProblemError(f"{what}, which is outside the model's folder")
    if not os.path.isfile(path):
        raise ProblemError(f"{what}, and there is no such file")
    if int(entries.get("length", size)) != size:
        raise ValueError
    try:
        with open(path, "rb") as file:
            file.seek(int(entries.get("offset", 0)))
            return file.read(size)
    except OSError as error:
        raise ProblemError(f"{what}, which cannot be read: {error.strerror}") from None


def exact(values: Array, name: str) -> Array:
    """Return an array of fractions."""
    if values.dtype == object:
        return values
    if not np.isfinite(values).all():
        bad = values[~np.isfinite(values)].flat[0]
        raise ProblemError(f"{shown(name)} holds a weight that is not finite: {bad}")
    return np.array([*map(Fraction, values.ravel().tolist())], object).reshape(values.shape)
