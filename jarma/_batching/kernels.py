"""Compile each shape once for each device, with the options that suit it."""

import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import jax

from jarma.process.loops import whole_loops

_MOST_KEPT = 128
_OLD_XLA = jax.__version_info__ < (0, 11)

_compiled: dict[Hashable, Future[Any]] = {}
_lock = threading.Lock()


@contextmanager
def float64() -> Iterator[None]:
    """The settings that kernels assume, for this thread only."""
    with (
        jax.enable_x64(True),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def _options(platform: str, hinted: bool) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    options: dict[str, Any] = {
        "xla_backend_optimization_level": 1,  # Runs as fast as level 3, and compiles faster.
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_copy_insertion_use_region_analysis": True,
    }
    if _OLD_XLA:
        options["xla_cpu_use_fusion_emitters"] = False
    if hinted:
        options["xla_disable_hlo_passes"] = "small-while-loop-hoisting"
    return options


class Kernel:
    """`function(*static, *arrays)`, compiled ahead of time for the shapes it is called with.

    The XLA of JAX 0.10 dispatches each operation in a loop on its own, which triples the time
    of a filter; `hot` asks it not to. Later versions need no asking.
    """

    def __init__(self, function: Callable[..., Any], *static: Hashable, hot: bool = False) -> None:
        self.function, self.static, self.hot = function, static, hot

    def __call__(self, device: Any, *arrays: Any) -> Any:
        return self.compiled(device, *arrays)(*arrays)

    def compiled(self, device: Any, *arrays: Any) -> Any:
        """The executable for arguments like these. Other threads wait for the first to ask."""
        leaves, structure = jax.tree.flatten(arrays)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        key = (self.function, self.static, structure, shapes, device)
        with _lock:
            known = _compiled.pop(key, None)
            future = _compiled[key] = known or Future()
            if len(_compiled) > _MOST_KEPT:
                del _compiled[next(iter(_compiled))]
        if known is None:
            try:
                place = jax.sharding.SingleDeviceSharding(device)
                specs = [jax.ShapeDtypeStruct(*shape, sharding=place) for shape in shapes]
                future.set_result(self._build(device, structure.unflatten(specs)))
            except BaseException as error:
                with _lock:
                    _compiled.pop(key, None)
                future.set_exception(error)
        return future.result()

    def _build(self, device: Any, specs: Any) -> Any:
        hinted = self.hot and _OLD_XLA and device.platform == "cpu"
        with float64(), whole_loops() if hinted else nullcontext():
            lowered = jax.jit(partial(self.function, *self.static)).lower(*specs)
            return lowered.compile(_options(device.platform, hinted))
