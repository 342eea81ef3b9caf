"""Reading arrays from the files that MATLAB and Octave save."""

from __future__ import annotations

import gzip
import io
import re
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

_ADVICE = "Save it again with save('-v7', ...)"
_REAL_MATRIX = re.compile(r"(global )?(sparse )?((float|bool|u?int\d+) )?matrix")


def load(path: Path, names: list[str]) -> dict[str, np.ndarray]:
    """The variables of these names that the file has. The rest of a workspace is not read."""
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):  # Octave's save -zip.
        data = gzip.decompress(data)
    if not data:
        raise ValueError("it is empty")
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ValueError(f"it is in HDF5, as -v7.3 and -hdf5 write. {_ADVICE}")
    if data.startswith(b"Octave-1-"):
        raise ValueError(f"it is in Octave's binary format. {_ADVICE}")
    is_utf16 = data.startswith((b"\xff\xfe", b"\xfe\xff"))
    if is_utf16 or not (data.startswith(b"MATLAB") or b"\0" in data[:128]):
        return _load_text(data.decode("utf-16" if is_utf16 else "utf-8-sig", "replace"), names)
    content = scipy.io.loadmat(io.BytesIO(data), variable_names=names)
    return {
        name: value.toarray() if scipy.sparse.issparse(value) else value
        for name, value in content.items()
        if name in names
    }


def _load_text(text: str, names: list[str]) -> dict[str, np.ndarray]:
    """Octave's default format, in which comments give each variable's name, type and shape."""
    _, *parts = re.split(r"(?m)^[#%] name: (.*?)\s*$", text)
    if not parts:
        raise ValueError(f"it is text that names no variables, as -ascii writes. {_ADVICE}")
    if not text.endswith("\n"):
        raise ValueError("its text has been cut short")
    arrays = {}
    for name, block in zip(parts[::2], parts[1::2], strict=True):
        if name in arrays:
            raise ValueError(f"its text has {name} twice, perhaps in a struct. {_ADVICE}")
        if name in names:
            try:
                arrays[name] = _matrix(block)
            except (ValueError, KeyError, IndexError):
                raise ValueError(f"{name} is no whole matrix of real numbers in its text") from None
    return arrays


def _matrix(block: str) -> np.ndarray:
    about = dict(re.findall(r"(?m)^[#%] (\w+): (.*?)\s*$", block))
    if not _REAL_MATRIX.fullmatch(about["type"]):
        raise ValueError(about["type"])
    words = re.sub(r"(?m)^[#%].*", "", block).split()
    numbers = np.array(["nan" if word == "NA" else word for word in words], dtype=float)
    if "ndims" in about:  # The shape comes first, and then the columns.
        shape, values = np.split(numbers, [int(about["ndims"])])
        return values.reshape(shape.astype(int), order="F")
    shape = int(about["rows"]), int(about["columns"])
    if "nnz" not in about:
        return numbers.reshape(shape)
    rows, columns, values = numbers.reshape(int(about["nnz"]), 3).T
    places = rows.astype(int) - 1, columns.astype(int) - 1
    return scipy.sparse.coo_matrix((values, places), shape).toarray()
