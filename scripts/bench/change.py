"""This checkout's times as shares of another's, each job in a new process with no cache."""

import json
import os
import subprocess
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from subprocess import PIPE

import numpy as np

from bench.measure import table
from bench.workloads import BATCHES, build

JOBS = ("one-short", "one-arima212", "airline-200", "auto-200", "mle-arma11", *BATCHES)
"""A workload, with the number of its series or with the function that fits it."""
_TURNS, _TURN_SECONDS = 5, 0.3


def _call(name: str) -> Callable[[], object]:
    import jax

    import jarma

    if name.startswith("mle-"):
        job = build(name.removeprefix("mle-"))
        jax.config.update("jax_enable_x64", True)
        mle = jax.jit(jax.vmap(partial(jarma.mle, order=job.order, seasonal_order=job.seasonal)))
        return lambda: jax.block_until_ready(mle(np.stack(job.series))).loglik
    if name.endswith("-200"):
        job = (whole := build("airline")).take(whole.sample(200))
        if name == "auto-200":
            return lambda: jarma.auto(job.series, 12).loglik
    else:
        job = build(name)
    y = job.series[0] if len(job.series) == 1 else job.series
    return lambda: jarma.fit(y, job.order, job.seasonal).loglik


def _child(name: str) -> None:
    """For each line that it reads, it calls the job for a moment and prints the least time."""
    warnings.simplefilter("ignore")
    call = _call(name)
    for _ in sys.stdin:
        times: list[float] = []
        while sum(times) < _TURN_SECONDS:
            began = time.perf_counter()
            loglik = call()
            times.append(time.perf_counter() - began)
        print(json.dumps([min(times), np.atleast_1d(loglik).tolist()]), flush=True)


def _turn(child: subprocess.Popen) -> list:
    print(file=child.stdin, flush=True)
    return json.loads(child.stdout.readline())


def _measure(name: str, checkouts: Sequence[Path]) -> list[tuple]:
    """The first time, the warm time and the maxima of each checkout.

    They take turns, so that a machine's slow spells fall on both.
    """
    children, firsts, command = [], [], [sys.executable, "-P", __file__, name]
    with ExitStack() as stack:
        for checkout in checkouts:
            path = os.pathsep.join([str(checkout), str(Path(__file__).parents[1])])
            settings = os.environ | {"PYTHONPATH": path, "JARMA_CACHE": "off"}
            child = subprocess.Popen(command, stdin=PIPE, stdout=PIPE, text=True, env=settings)
            children.append(stack.enter_context(child))
            firsts.append(_turn(child))
        warm = np.median([[_turn(child)[0] for child in children] for _ in range(_TURNS)], 0)
    return [(first, seconds, loglik) for (first, loglik), seconds in zip(firsts, warm, strict=True)]


def run(arguments: Namespace) -> None:
    if arguments.baseline is None or not Path(arguments.baseline, "jarma").is_dir():
        raise SystemExit("Name another checkout of jarma, with --baseline FOLDER.")
    checkouts, rows = (Path(arguments.baseline).resolve(), Path(__file__).parents[2]), []
    for name in arguments.only or JOBS:
        before, after = _measure(name, checkouts)
        cells = [
            f"{unit * old:.3g} to {unit * new:.3g} ({new / old:.2f})"
            for old, new, unit in zip(before, after, (1, 1e3), strict=False)
        ]
        rows.append([name, *cells, int((np.subtract(before[2], after[2]) > 0.01).sum())])
    table(["Job", "First call (s)", "Warm (ms)", "Series with a lower maximum"], rows)


if __name__ == "__main__":
    _child(sys.argv[1])
