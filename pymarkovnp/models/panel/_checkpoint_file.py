"""The envelope of a checkpoint: a JSON header and raw arrays under a checksum. See docs/checkpoint-format.md."""

import contextlib
import hashlib
import json
import math
import os
import re
import secrets
import shutil
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array

VERSION = 1
_MAGIC = b"\x89MNP\r\n\x1a\n"
_PREFIX = struct.Struct("<8sQQQ")  # the magic, the version, the file's length and the header's length
_DIGEST = 32
_TYPES = re.compile(r"<f8|<i8|<i2|\|u1|\|S[1-9]\d*")


def _pieces(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> Iterator[Any]:
    """The bytes of the file, up to its checksum."""
    stored, table, offset = [], {}, 0
    for name, array in arrays.items():
        array = array.view(np.uint8) if array.dtype == bool else array
        array = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        table[name] = {"dtype": array.dtype.str, "shape": array.shape, "offset": offset}
        padding = bytes(-array.nbytes % 8)
        stored += [array.reshape(-1).view(np.uint8), padding]
        offset += array.nbytes + len(padding)
    text = json.dumps({**header, "arrays": table}, allow_nan=False).encode()
    text += b" " * (-len(text) % 8)
    yield _PREFIX.pack(_MAGIC, VERSION, _PREFIX.size + len(text) + offset + _DIGEST, len(text))
    yield text
    yield from stored


def write_file(path: str | os.PathLike[str], header: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
    """Write beside `path`, flush to disk, and only then take its name."""
    target = Path(os.path.realpath(path))
    temporary, digest = target.with_name(f".{target.name[:50]}.{secrets.token_hex(6)}.tmp"), hashlib.sha256()
    try:
        with open(temporary, "xb") as file:
            with contextlib.suppress(OSError):
                shutil.copymode(target, temporary)
            for piece in _pieces(header, arrays):
                digest.update(piece)
                file.write(piece)
            file.write(digest.digest())
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise
    with contextlib.suppress(OSError):  # some systems cannot flush a directory
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def damaged(path: str | os.PathLike[str], what: str) -> DataError:
    """The error for a checkpoint that cannot be used."""
    return DataError(f"The checkpoint {os.fspath(path)!r} is {what}. Use an earlier copy, or stream the data again.")


def _array(body: memoryview, dtype: str, shape: list[int], offset: int) -> Array:
    if not _TYPES.fullmatch(dtype) or min([offset, *shape]) < 0:
        raise ValueError(f"an array has the type {dtype!r} and the shape {shape}")
    array = np.frombuffer(body, dtype, math.prod(shape), offset).reshape(shape)
    return array.astype(array.dtype.newbyteorder("="))


def read_file(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays of a file that is whole, and of a version that this release knows."""
    with open(path, "rb") as file:
        prefix = file.read(_PREFIX.size)
        if not _MAGIC.startswith(prefix[: len(_MAGIC)]):
            raise DataError(f"{os.fspath(path)!r} is not a checkpoint. Give a file that OnlinePanelMarkov.save wrote.")
        rest = memoryview(file.read())
    size = len(prefix) + len(rest)
    if len(prefix) < _PREFIX.size:
        raise damaged(path, f"cut off after {size} bytes")
    _, version, length, header_length = _PREFIX.unpack(prefix)
    if size < length:
        raise damaged(path, f"cut off: it has {size:,} of its {length:,} bytes")
    digest = hashlib.sha256(prefix)
    digest.update(rest[:-_DIGEST])
    if digest.digest() != bytes(rest[-_DIGEST:]):
        raise damaged(path, "corrupt: its checksum does not match")
    if version > VERSION:
        raise DataError(
            f"The checkpoint {os.fspath(path)!r} has format version {version}, which is newer than this release "
            f"can read ({VERSION}). Upgrade pymarkovnp."
        )
    try:
        header, body = json.loads(bytes(rest[:header_length])), rest[header_length:-_DIGEST]
        arrays = {name: _array(body, a["dtype"], a["shape"], a["offset"]) for name, a in header["arrays"].items()}
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError) as error:
        raise damaged(path, f"corrupt: its header cannot be read ({error})") from error
    return header, arrays
