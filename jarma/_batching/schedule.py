"""Cut a panel into blocks of a few fixed shapes, and run them on every core or device."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import cycle
from typing import Any, NamedTuple

import jax
import numpy as np

from jarma._batching.kernels import float64

_SHORTEST = 256
_BUCKETS = np.r_[1, 2, 4 ** np.arange(1, 20)]
_LEAST_SHARE = 32
_LITTLE = 1024
_PROGRESS_DELAY = 2.0


@dataclass(frozen=True)
class Workers:
    """Where blocks run, and whether to show progress (None: on a terminal or in a notebook)."""

    devices: tuple[Any, ...]
    progress: bool | None = None
    lone: bool = False
    """Whether to estimate with the kernels for a series on its own, and not a batch's."""

    @classmethod
    def of(cls, devices: Any = None, progress: bool | None = None) -> "Workers":
        """The caller's devices, or all local ones."""
        chosen = jax.local_devices() if devices is None else devices
        chosen = tuple(chosen) if isinstance(chosen, Sequence) else (chosen,)
        if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
            raise ValueError(f"devices must be some of jax.local_devices(), not {devices!r}.")
        return cls(chosen, progress)

    @property
    def platform(self) -> str:
        return self.devices[0].platform

    @property
    def threads(self) -> int:
        """More than there are cores or accelerators, so that loading overlaps with work."""
        if self.platform != "cpu":
            return 2 * len(self.devices)
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return max(cores + 2 if cores and cores > 1 else 1, len(self.devices))


class Block(NamedTuple):
    """Rows of a panel that fill an array of `shape` (series, time)."""

    rows: np.ndarray
    shape: tuple[int, int]
    gaps: bool


def capacity(lengths: np.ndarray, shortest: int = _SHORTEST) -> np.ndarray:
    """The bucket of each length: `shortest` times 1, 2, 4, 16, 64, ..."""
    buckets = shortest * _BUCKETS
    return buckets[np.searchsorted(buckets, lengths)]


def power_of_two(budget: float, most: int) -> int:
    """The largest power of two within both limits, and at least one."""
    return 1 << max(int(min(budget, most)).bit_length() - 1, 0)


def groups(keys: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
    """`rows`, split by their integer key; each group keeps its order."""
    order = np.argsort(keys, kind="stable")
    return iter(
        np.split(rows[order], np.flatnonzero(np.diff(keys[order])) + 1) if len(rows) else ()
    )


def plan(
    rows: np.ndarray,
    spans: np.ndarray,
    gaps: np.ndarray,
    size: Callable[[int, bool], int],
    threads: int,
    shortest: int = _SHORTEST,
) -> list[Block]:
    """Blocks of similar lengths, longest first. `size(capacity, gaps)` is their series axis."""
    order = np.argsort(-spans, kind="stable")
    buckets, blocks = capacity(spans, shortest), []
    for members in groups(-(2 * buckets + gaps)[order], order):
        time, gapped = int(buckets[members[0]]), bool(gaps[members[0]])
        series = size(time, gapped)
        needed = -(-len(members) // series)
        # Even shares keep all threads busy to the end.
        count = max(needed, min(-(-needed // threads) * threads, len(members) // _LEAST_SHARE))
        blocks += [
            Block(part, (series, time), gapped) for part in np.array_split(rows[members], count)
        ]
    return blocks


def padded(x: np.ndarray, size: int, fill: float = 0.0) -> np.ndarray:
    """Extend the first axis to `size`."""
    if len(x) == size:
        return x
    return np.concatenate([x, np.full((size - len(x), *x.shape[1:]), fill, x.dtype)])


def run(
    blocks: Sequence[Block], work: Callable[[Block, Any], None], workers: Workers, label: str
) -> None:
    """Call `work(block, device)` for every block. An error or Ctrl-C stops the rest.

    Unless there is little to do, the work is on other threads, so that this one stays free to
    show progress and to take the interrupt.
    """
    if (
        sum(len(block.rows) * block.shape[1] for block in blocks) <= _LITTLE
        and not workers.progress
    ):
        with float64():
            for block in blocks:
                work(block, workers.devices[0])
        return
    pending, lock, stop = iter(blocks), threading.Lock(), threading.Event()
    finished: list[int] = []

    def serve(device: Any) -> None:
        with float64():
            while not stop.is_set():
                with lock:
                    block = next(pending, None)
                if block is None:
                    return
                work(block, device)
                finished.append(len(block.rows))

    pool = ThreadPoolExecutor(workers.threads, thread_name_prefix="jarma")
    try:
        with progress_bar(workers.progress, sum(len(b.rows) for b in blocks), label) as advance:
            seats = zip(range(min(workers.threads, len(blocks))), cycle(workers.devices))
            running = {pool.submit(serve, device) for _, device in seats}
            while running:
                done, running = wait(running, timeout=0.1, return_when=FIRST_EXCEPTION)
                for future in done:
                    future.result()
                advance(sum(finished))
    finally:
        stop.set()
        pool.shutdown(wait=False)


@contextmanager
def progress_bar(wanted: bool | None, total: int, label: str) -> Iterator[Callable[[int], Any]]:
    """Yields a function to call with the number of series done."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if not (watched and total > 1 if wanted is None else wanted):
        yield lambda _: None
        return
    from tqdm import tqdm  # The text bar also works in notebooks, and needs no widgets.

    delay = 0 if wanted else _PROGRESS_DELAY
    with tqdm(
        total=total, desc=label, unit=" series", delay=delay, leave=bool(wanted), miniters=0
    ) as bar:
        # Waiting for the compiler alone does not bring up a bar.
        yield lambda done: bar.update(done - bar.n) if wanted or 0 < done < total else None
