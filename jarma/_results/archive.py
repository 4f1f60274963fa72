"""A zip of NumPy arrays, written whole or not at all, and checked whole before it is read."""

import io
import os
import secrets
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np

_END_MARK, _END_SIZE = b"PK\x05\x06", 22
_METHODS = {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError

File = str | os.PathLike[str] | IO[bytes]
"""A path, or a binary file object, which is used from its position and left open."""


def name_of(file: File) -> str:
    """How a message names the file."""
    return str(file if isinstance(file, str | os.PathLike) else getattr(file, "name", "The file"))


def _binary(file: Any, method: str, mode: str) -> IO[bytes]:
    if isinstance(file, io.TextIOBase) or not hasattr(file, method):
        raise TypeError(
            f"Expected a path or a binary file object, not {type(file).__name__}. Open a file "
            f"with the mode {mode!r}, and wrap bytes in io.BytesIO."
        )
    return file


def write(file: File, arrays: dict[str, np.ndarray]) -> None:
    if isinstance(file, str | os.PathLike):
        _write_atomically(file, arrays)
        return
    # A zip that is written to a stream records the stream's position, and may need to seek.
    stream, whole = _binary(file, "write", "wb"), io.BytesIO()
    np.savez(whole, **arrays)  # type: ignore[arg-type]
    whole.seek(0)
    shutil.copyfileobj(whole, stream)


def _write_atomically(path: str | os.PathLike[str], arrays: dict[str, np.ndarray]) -> None:
    """Write beside the target and rename, so that it is never half written."""
    target = Path(os.path.realpath(path))
    if os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path):
        raise ValueError(
            f"Cannot save to {path}: it is a pipe, socket or device, not a regular file, and "
            "saving would replace it. Save to a file, and copy that."
        )
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {path}: its folder does not exist. Create it first."
        )
    draft = target.with_name(f".{target.name[:64]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            np.savez(file, **arrays)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _opened(file: File) -> IO[bytes]:
    if isinstance(file, str | os.PathLike):
        return open(file, "rb")
    if not (content := _binary(file, "read", "rb").read()):
        raise ValueError(f"{name_of(file)} is empty, or was read to its end. Call seek(0) first.")
    return io.BytesIO(content)


def read(source: File) -> dict[str, np.ndarray]:
    """The arrays; none if the file is no zip of arrays."""
    path = name_of(source)
    with _opened(source) as file:
        start = file.read(2)
        if len(start) < 2:
            raise ValueError(f"{path} is empty or truncated. Restore it, or fit again.")
        file.seek(max(file.seek(0, os.SEEK_END) - _END_SIZE, 0))
        end = file.read()
        if start != b"PK" and not end.startswith(_END_MARK):
            return {}
        try:
            return _checked_arrays(file, end)
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is truncated or damaged ({error}). Restore it, or fit again."
            ) from error


def _checked_arrays(file: IO[bytes], end: bytes) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(file) as archive:
        if {member.compress_type for member in archive.infolist()} - _METHODS:
            raise zipfile.BadZipFile("it names a compression that NumPy does not use")
        # NumPy parses a member before its checksum is known, and may never read to its end.
        if (name := archive.testzip()) is not None:
            raise zipfile.BadZipFile(f"{name} is not as it was written")
        # One wrong length in the directory hides the entries after it, but not their number.
        names = archive.namelist()
        if end.startswith(_END_MARK) and len(names) != int.from_bytes(end[10:12], "little"):
            raise zipfile.BadZipFile("its directory is incomplete")
        if "header.npy" not in names:
            return {}
        arrays = {}
        for name in (name for name in names if name.endswith(".npy")):
            with archive.open(name) as member:
                arrays[name[:-4]] = np.lib.format.read_array(member, allow_pickle=False)
        return arrays
