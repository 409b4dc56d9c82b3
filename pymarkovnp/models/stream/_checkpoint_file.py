"""The envelope of a checkpoint: a JSON header and raw arrays under a checksum. See docs/checkpoint-format.md."""

import contextlib
import hashlib
import itertools
import json
import math
import os
import re
import secrets
import shutil
import struct
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array

VERSION = 2
_MAGIC = b"\x89MNP\r\n\x1a\n"
_PREFIX = struct.Struct("<8sQQQ")  # the magic, the version, the file's length and the header's length
_DIGEST = 32  # bytes of a SHA-256 checksum
_ALIGNMENT = 8  # the header and each array are padded to a multiple of this
_LARGEST_COUNT = 2**60  # several of these can be added in 64 bits
_NAME_KEPT = 50  # characters of a file's name in its temporary one, which must not be too long
_TYPES = re.compile(r"<f8|<i8|<i2|\|u1|\|S[1-9]\d*")
_MAX_AXES = 8
_RENAME_WAITS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8)  # seconds; a reader or a virus scanner lets go within these


class CheckpointContents(NamedTuple):
    """What a file holds."""

    version: int
    size: int  # in bytes
    header: dict[str, Any]
    arrays: dict[str, Array]


def is_count(value: Any) -> bool:
    """Whether a value from a header is a whole number, from 0 up to what 64 bits can safely add."""
    return type(value) is int and 0 <= value < _LARGEST_COUNT


def _pieces(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> Iterator[Any]:
    """The bytes of the file, up to its checksum."""
    stored = []
    table = {}
    offset = 0
    for name, array in arrays.items():
        array = array.view(np.uint8) if array.dtype == bool else array
        array = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        table[name] = {"dtype": array.dtype.str, "shape": array.shape, "offset": offset}
        padding = bytes(-array.nbytes % _ALIGNMENT)
        stored += [array.reshape(-1).view(np.uint8), padding]
        offset += array.nbytes + len(padding)
    text = json.dumps({**header, "arrays": table}, allow_nan=False).encode()
    text += b" " * (-len(text) % _ALIGNMENT)
    yield _PREFIX.pack(_MAGIC, VERSION, _PREFIX.size + len(text) + offset + _DIGEST, len(text))
    yield text
    yield from stored


def _rename(temporary: Path, target: Path) -> None:
    """Windows refuses to replace a file while another process has it open, so try for a little while."""
    for wait in _RENAME_WAITS:
        try:
            return os.replace(temporary, target)
        except PermissionError:
            time.sleep(wait)
    os.replace(temporary, target)


def write_file(path: str | os.PathLike[str], header: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
    """Write beside `path`, flush to disk, and only then take its name."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.name[:_NAME_KEPT]}.{secrets.token_hex(6)}.tmp")
    digest = hashlib.sha256()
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
        _rename(temporary, target)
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


def _extent(entry: Mapping[str, Any]) -> tuple[int, int]:
    """Where an array's bytes begin and end."""
    dtype = entry["dtype"]
    shape = entry["shape"]
    offset = entry["offset"]
    sizes = [offset, *shape]
    if not _TYPES.fullmatch(dtype) or len(shape) > _MAX_AXES or not all(map(is_count, sizes)):
        raise ValueError("an array has a wrong type, shape or offset")
    return offset, offset + math.prod(shape) * np.dtype(dtype).itemsize


def _arrays(body: memoryview, table: Mapping[str, Any]) -> dict[str, Array]:
    """Copies of the arrays. No two may share bytes, so together they are no larger than the file."""
    extents = sorted(extent for extent in map(_extent, table.values()) if extent[0] < extent[1])
    if any(earlier[1] > later[0] for earlier, later in itertools.pairwise(extents)):
        raise ValueError("two arrays overlap")
    arrays = {}
    for name, entry in table.items():
        stored = np.frombuffer(body, entry["dtype"], math.prod(entry["shape"]), entry["offset"])
        arrays[name] = stored.reshape(entry["shape"]).astype(stored.dtype.newbyteorder("="))
    return arrays


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError("a number is not finite")
    return number


def read_file(path: str | os.PathLike[str]) -> CheckpointContents:
    """The contents of a file that is whole, and of a version that this release knows."""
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
    if version < 1 or size > length or header_length > len(rest) - _DIGEST:
        raise damaged(path, "corrupt: its version or its lengths are wrong")
    try:
        header = json.loads(bytes(rest[:header_length]), parse_float=_finite, parse_constant=_finite)
        return CheckpointContents(version, size, header, _arrays(rest[header_length:-_DIGEST], header["arrays"]))
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError) as error:
        raise damaged(path, f"corrupt: its header cannot be read ({error})") from error
