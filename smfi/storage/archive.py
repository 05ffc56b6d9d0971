"""The container of a saved fit: a zip of JSON and plain arrays. docs/saving.md describes it."""

import io
import json
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from smfi import limits
from smfi.errors import SmfiError
from smfi.numerics.arrays import Array

FORMAT = 2
TAG = "$"  # the key that marks a JSON object as a value of some other type
PLAIN_KINDS = "biufcmMSU"  # of numpy's dtypes: those whose bytes hold no pointers
_KIND, _HEADER, _DOCUMENT = "smfi fit", "format.json", "fit.json"
_SMALLER = "Fit to a frame of only the columns that the model needs."
_ZIP_FAULTS = (  # what `zipfile` raises for bytes that were changed or lost
    *(zipfile.BadZipFile, zlib.error, struct.error, EOFError, OSError),
    *(KeyError, ValueError, OverflowError, RuntimeError),
)


@contextmanager
def _unzipping() -> Iterator[None]:
    """Only what the zip itself reports is damage. Nothing but `zipfile` may run inside this."""
    try:
        yield
    except _ZIP_FAULTS as error:
        raise SmfiError(
            f"It is damaged ({type(error).__name__}: {str(error)[:200]}). Use another copy, or "
            "fit the model again."
        ) from error


def _check_sizes(sizes: dict[str, int]) -> None:
    text = sizes.get(_HEADER, 0) + sizes.get(_DOCUMENT, 0)
    limits.enforce(text, limits.SAVED_TEXT, "The fit holds {} bytes of text", _SMALLER)
    limits.enforce(sum(sizes.values()), limits.SAVED_BYTES, "The fit holds {} bytes", _SMALLER)


def pack(document: Any, release: str) -> bytes:
    """A file's bytes, from JSON values and arrays. Equal documents give equal bytes."""
    arrays: dict[str, bytes] = {}

    def set_aside(array: Array) -> dict[str, str]:
        name, stream = f"arrays/{len(arrays)}.npy", io.BytesIO()
        npy.write_array(stream, array, (1, 0), allow_pickle=False)
        arrays[name] = stream.getvalue()
        return {TAG: "array", "file": name}

    members = {
        _HEADER: json.dumps({"kind": _KIND, "format": FORMAT, "release": release}).encode(),
        _DOCUMENT: json.dumps(document, default=set_aside, allow_nan=False).encode(),
        **arrays,
    }
    _check_sizes({name: len(each) for name, each in members.items()})
    whole = io.BytesIO()
    with zipfile.ZipFile(whole, "w") as archive:
        for name, each in members.items():
            archive.writestr(zipfile.ZipInfo(name), each, zipfile.ZIP_DEFLATED, 3)
    return whole.getvalue()


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more is unpacked than the directory declares, and the checksum is verified."""
    with _unzipping():
        info = archive.getinfo(name)
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} has an unknown compression")
        with archive.open(info) as stream:
            return stream.read(info.file_size + 1)


def _array(stored: bytes) -> Array:
    stream = io.BytesIO(stored)
    if npy.read_magic(stream) != (1, 0):
        raise ValueError("an array has an unknown version")
    shape, by_column, dtype = npy.read_array_header_1_0(stream)
    if dtype.kind not in PLAIN_KINDS or not dtype.itemsize:
        raise ValueError(f"an array has the type {dtype}")
    size = len(stored) - stream.tell()
    if math.prod(shape) * dtype.itemsize != size or max(shape, default=0) > max(size, 2**20):
        raise ValueError(f"an array of shape {shape} has {size} bytes")
    flat = np.frombuffer(stored, dtype, offset=stream.tell())
    return flat.reshape(shape, order="F" if by_column else "C").astype(dtype.newbyteorder("="))


def _format(archive: zipfile.ZipFile) -> int:
    header = json.loads(_member(archive, _HEADER)) if _HEADER in archive.namelist() else None
    if not isinstance(header, dict) or header.get("kind") != _KIND:
        raise SmfiError("It is not a file that fit.save() wrote, or it is damaged.")
    if type(number := header["format"]) is not int or number < 1:
        raise ValueError(f"the format is {number!r}")
    if number > FORMAT:
        raise SmfiError(
            f"It has format {number}, from smfi {header.get('release')}, and this release reads "
            f"formats up to {FORMAT}. Upgrade smfi."
        )
    return number


def unpack(path: Path, revive: Callable[[dict[str, Any]], Any]) -> tuple[int, Any]:
    """A file's format and document. `revive` makes a value of each tagged object but arrays."""
    try:
        with open(path, "rb") as stream:
            start = stream.read(2)
    except OSError as error:
        raise SmfiError(f"{error.strerror}.") from error
    if start != b"PK":
        raise SmfiError(
            "It is not a file that fit.save() wrote, or it is damaged. Data files are read by "
            "smfi.read_data."
        )
    with _unzipping():
        opened = zipfile.ZipFile(path)
    with opened as archive:
        _check_sizes({each.filename: each.file_size for each in archive.infolist()})
        number, unread = _format(archive), set(archive.namelist())

        def value(node: dict[str, Any]) -> Any:
            if node.get(TAG) != "array":
                return revive(node) if TAG in node else node
            stored = _member(archive, node["file"])
            unread.remove(node["file"])  # each is read once, so the sizes above bound the memory
            return _array(stored)

        return number, json.loads(_member(archive, _DOCUMENT), object_hook=value)
