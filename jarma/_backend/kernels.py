"""Compile each shape once for each device, with the options that suit it."""

import gc
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jarma._backend import disk
from jarma._backend.arrays import host
from jarma._backend.loops import Whole, whole_loops

_MOST_KEPT = 96  # Each holds hundreds of memory mappings, of which a process may have only so many.
OLD_XLA = jax.__version_info__ < (0, 11)

_SKIPPED_PASSES = (
    "cpu-parallel-task-assigner",
    "tree_reduction_rewriter",
    "while-loop-invariant-code-motion",
)
"""They cost compile time and gain these kernels nothing."""

Shapes = tuple[tuple[tuple[int, ...], np.dtype], ...]

_compiled: dict[Hashable, "Compiled"] = {}
_tracing = threading.RLock()


class _Stopwatch:
    """Runs while any kernel is being built."""

    def __init__(self) -> None:
        self._lock, self._builds, self._since, self._total = threading.Lock(), 0, 0.0, 0.0

    def read(self, change: int = 0) -> float:
        with self._lock:
            now = time.monotonic()
            self._total += (now - self._since) * bool(self._builds)
            self._builds, self._since = self._builds + change, now
            return self._total


_stopwatch = _Stopwatch()


def seconds_compiling() -> float:
    """How long this process has had a kernel in the making."""
    return _stopwatch.read()


@contextmanager
def float64() -> Iterator[None]:
    """The settings that kernels assume, for this thread only."""
    with (
        jax.enable_x64(True),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
        jax.default_matmul_precision("highest"),
    ):
        yield


@contextmanager
def _no_collection() -> Iterator[None]:
    """Tracing makes many objects and little garbage, so collecting meanwhile only slows it."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _options(platform: str, hinted: bool, general: bool) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    options: dict[str, Any] = {
        # Level 1 runs as fast as level 3, and compiles faster.
        "xla_backend_optimization_level": int(
            general or not jax.config.read("jax_disable_most_optimizations")
        ),
        "xla_cpu_multi_thread_eigen": False,  # Each core has blocks of its own.
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_parallel_codegen_split_count": 2,  # Kernels already compile side by side.
    }
    if OLD_XLA:
        options["xla_cpu_use_fusion_emitters"] = False
        # A library is slow to start on a short sum, and cannot be part of a loop's kernel.
        products = "" if hinted else "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
        options["xla_cpu_experimental_ynn_fusion_type"] = products
    skipped = _SKIPPED_PASSES + (("small-while-loop-hoisting",) if hinted else ())
    return options | {"xla_disable_hlo_passes": ",".join(skipped)}


def _compile(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Options come and go with the versions of XLA, and all of these are dispensable."""
    try:
        return lowered.compile(options)
    except Exception as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if len(known) == len(options):
            raise
    return _compile(lowered, known)


class Compiled(NamedTuple):
    """A kernel for one set of shapes. Calling it waits for its compilation."""

    outputs: PyTree
    """The shapes of its results."""
    executable: Future[jax.stages.Compiled]

    @property
    def failed(self) -> bool:
        return self.executable.done() and self.executable.exception() is not None

    def __call__(self, *arrays: PyTree) -> PyTree:
        return self.executable.result()(*arrays)


class Kernel:
    """`function(*static, *arrays)`, compiled ahead of time for the shapes it is called with.

    The XLA of JAX 0.10 dispatches each operation in a loop on its own, which triples the time
    of a filter; `whole` asks it not to. Later versions need no asking. A `general` kernel
    is compiled seldom and run often, so it is optimised even if JAX is told to compile quickly.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        *static: Hashable,
        whole: Whole = Whole.NONE,
        general: bool = False,
    ) -> None:
        self.function, self.static, self.whole, self.general = function, static, whole, general

    def __call__(self, device: jax.Device, *arrays: PyTree) -> PyTree:
        return self.request(device, *arrays)(*arrays)

    def request(self, device: jax.Device, *arrays: PyTree) -> Compiled:
        """Trace for arguments like these, and compile in the background."""
        leaves, structure = jax.tree.flatten(arrays)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        key = (self.function, self.static, structure, shapes, device)
        if (known := _compiled.get(key)) is None or known.failed:
            with _tracing:  # Tracing holds the interpreter anyway, and this way it happens once.
                if (known := _compiled.get(key)) is None or known.failed:
                    if len(_compiled) >= _MOST_KEPT:
                        del _compiled[next(iter(_compiled))]
                    known = _compiled[key] = self._build(device, structure, shapes)
        return known

    def _build(self, device: jax.Device, structure: PyTreeDef, shapes: Shapes) -> Compiled:
        executable: Future[jax.stages.Compiled] = Future()
        entry = disk.entry((self.function, *self.static), (structure, shapes), device)
        if (stored := disk.load(entry, device)) is not None:
            executable.set_result(stored)
            return Compiled(stored.out_info, executable)

        place = jax.sharding.make_single_device_sharding(device)
        specs = structure.unflatten(jax.ShapeDtypeStruct(*one, sharding=place) for one in shapes)
        whole = self.whole if OLD_XLA and device.platform == "cpu" else Whole.NONE
        options = _options(device.platform, bool(whole), self.general)
        _stopwatch.read(+1)
        try:
            with float64(), host(None), _no_collection(), whole_loops(whole):
                lowered = jax.jit(partial(self.function, *self.static)).lower(*specs)
        except BaseException:
            _stopwatch.read(-1)
            raise

        def finish() -> None:
            try:
                with float64():
                    compiled = _compile(lowered, options)
                disk.store(entry, compiled)
                executable.set_result(compiled)
            except BaseException as error:
                executable.set_exception(error)
            finally:
                _stopwatch.read(-1)

        threading.Thread(target=finish, name="jarma-compile").start()
        return Compiled(lowered.out_info, executable)
