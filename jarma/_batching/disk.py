"""An opt-in store of compiled kernels, so that a new process neither traces nor compiles.

JAX's own cache is keyed on the traced program, so it cannot save the tracing, and turning it on
changes a global setting.
"""

import hashlib
import os
import pickle
import platform
import secrets
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

_directory: Path | None = None


def enable_cache(directory: str | os.PathLike[str] | None = None) -> Path:
    """Keep the kernels that `fit` and `auto` compile on disk, and reuse them in later processes.

    Call it before the first fit: kernels that are already compiled are not stored. The default
    `directory` is `jarma` in the user's cache folder; it is returned. The files are executable
    code, so a directory that another user could write to is refused. They can be deleted at any
    time.
    """
    global _directory
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    path = Path(home or "~/.cache", "jarma") if directory is None else Path(directory)
    path = path.expanduser().resolve()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if hasattr(os, "getuid") and (path.stat().st_uid != os.getuid() or path.stat().st_mode & 0o022):
        raise PermissionError(
            f"Other users can write to {path}, and cached kernels are run as code. "
            "Choose a directory of your own, or restrict it with chmod 700."
        )
    _directory = path
    return path


@cache
def _fingerprint() -> str:
    """All that a kernel depends on besides its arguments: our source, JAX and the processor."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    code = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
    features = [platform.processor(), platform.node()]
    if (info := Path("/proc/cpuinfo")).exists():
        lines = info.read_text().split("\n\n")[0].splitlines()
        features = [line for line in lines if line.startswith(("flags", "Features", "model name"))]
    versions = (jax.__version__, jaxlib.__version__, np.__version__, platform.python_version())
    return repr((code, versions, platform.machine(), features, os.environ.get("XLA_FLAGS")))


def entry(function: Any, static: Any, structure: Any, shapes: Any, device: Any) -> Path | None:
    """Where a kernel is kept. One that holds a caller's function has no lasting name."""
    if _directory is None or _holds_code(static):
        return None
    recipe = (function.__module__, function.__qualname__, static, structure, shapes)
    level = jax.config.read("jax_disable_most_optimizations")
    target = (level, device.platform, device.id, device.device_kind, device.client.platform_version)
    name = hashlib.sha256(repr((recipe, target, _fingerprint())).encode()).hexdigest()
    return _directory / f"{name}.kernel"


def _holds_code(value: Any) -> bool:
    if hasattr(value, "__dataclass_fields__"):
        value = tuple(vars(value).values())
    if isinstance(value, tuple):
        return any(map(_holds_code, value))
    return not isinstance(value, str | int | float | None)


def load(path: Path | None, device: Any) -> Any:
    """The stored kernel, or None if it is absent or damaged."""
    if path is None or not path.exists():
        return None
    try:
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() != content[:32]:
            return None
        if b"lapack_" in content:
            _link_lapack()
        code, inputs, outputs = pickle.loads(content[32:])
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, backend=device.client, execution_devices=[device]
        )
    except (OSError, RuntimeError, ValueError, pickle.UnpicklingError):
        return None


@cache
def _link_lapack() -> None:
    # JAX links LAPACK when it lowers a call to it, which a stored kernel has already had done.
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))


def store(path: Path | None, compiled: Any) -> None:
    """Keep a kernel. Failing to is worth a warning, but not the fit."""
    # What JAX's own cache hands back cannot be written out again whole.
    if path is None or jax.config.values["jax_compilation_cache_dir"]:
        return
    draft = path.with_suffix(f".{secrets.token_hex(4)}")
    try:
        content = pickle.dumps(serialize_executable.serialize(compiled))
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
    except (OSError, RuntimeError, ValueError) as error:
        draft.unlink(missing_ok=True)
        warnings.warn(f"Could not cache a kernel in {path.parent}: {error}", stacklevel=1)
