"""Compile with the options that suit each version of XLA, and store what was compiled."""

import pickle
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jarma._compat.optional import experimental, setting
from jarma._compat.serial_loops import needs_serial_loops, with_serial_loops
from jarma._compat.whole_loops import Whole, can_mark, with_whole_loops

DISPATCHES_EACH = jax.__version_info__ < (0, 11)
"""Whether XLA's CPU back end dispatches each operation of a loop on its own, unless told not to."""

_SKIPPED_PASSES = (
    "cpu-parallel-task-assigner",
    "tree_reduction_rewriter",
    "while-loop-invariant-code-motion",
)
"""They cost compile time and gain these kernels nothing."""

_serialize = experimental("serialize_executable", "serialize")
_deserialize = experimental("serialize_executable", "deserialize_and_load")


def is_hurried() -> bool:
    """Whether JAX was told to prefer quick compilation to quick code."""
    return bool(setting("jax_disable_most_optimizations"))


def _options(platform: str, marked: bool, optimised: bool) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    options: dict[str, Any] = {
        # Level 1 runs as fast as level 3, and compiles faster.
        "xla_backend_optimization_level": int(optimised),
        "xla_cpu_multi_thread_eigen": False,  # Each core has blocks of its own.
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_parallel_codegen_split_count": 2,  # Kernels already compile side by side.
    }
    if DISPATCHES_EACH:
        options["xla_cpu_use_fusion_emitters"] = False
        # A library is slow to start on a short sum, and cannot be part of a marked loop.
        products = "" if marked else "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
        options["xla_cpu_experimental_ynn_fusion_type"] = products
    # XLA's own pass for small loops must not mark a loop a second time.
    skipped = _SKIPPED_PASSES + (("small-while-loop-hoisting",) if marked else ())
    return options | {"xla_disable_hlo_passes": ",".join(skipped)}


def lower(
    function: Callable[..., PyTree],
    arguments: PyTree,
    device: jax.Device,
    whole: Whole,
    optimised: bool,
) -> tuple[jax.stages.Lowered, dict[str, Any]]:
    """Trace for arguments of these shapes on `device`. Also returns the options to compile with."""
    place = jax.sharding.make_single_device_sharding(device)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), arguments
    )
    marked = whole is not Whole.NONE and can_mark(device.platform)
    if marked:
        function = with_whole_loops(function, whole)
    elif needs_serial_loops(device.platform):
        function = with_serial_loops(function)
    return jax.jit(function).lower(*shapes), _options(device.platform, marked, optimised)


def compile_lowered(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Options come and go with the versions of XLA, so one that it does not know is dropped."""
    try:
        return lowered.compile(options)
    except Exception as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if len(known) == len(options):
            raise
    return compile_lowered(lowered, known)


def to_bytes(compiled: jax.stages.Compiled) -> bytes | None:
    """None if this JAX cannot write a kernel out."""
    # What JAX's own cache hands back cannot be written out again whole.
    if _serialize is None or setting("jax_compilation_cache_dir"):
        return None
    return pickle.dumps(_serialize(compiled))


def from_bytes(content: bytes, device: jax.Device) -> jax.stages.Compiled | None:
    """The inverse of `to_bytes`. It runs what it reads, so `content` must be trusted."""
    if _deserialize is None:
        return None
    if b"lapack_" in content:
        _link_lapack()
    return _deserialize(*pickle.loads(content), backend=device.client, execution_devices=[device])


@cache
def _link_lapack() -> None:
    # JAX links LAPACK when it lowers a call for the CPU, which a stored kernel has had done.
    traced = jax.jit(jax.lax.linalg.cholesky).trace(np.eye(1, dtype=np.float32))
    traced.lower(lowering_platforms=("cpu",))
