"""What a batch benchmark hides: cold starts, lone series, gaps, regressors and long lags."""

import subprocess
import sys
import tempfile
import time
from argparse import Namespace

from bench.measure import measure, table
from bench.workloads import CASES, build

_DATA = (
    "import numpy as np; z = np.random.default_rng(0).normal(size=201); y = z[1:] + 0.5 * z[:-1]"
)
_STATSMODELS = "from statsmodels.tsa.arima.model import ARIMA; ARIMA(y, order=(1, 0, 1)).fit()"


def _process_seconds(program: str) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-W", "ignore", "-c", f"{_DATA}; {program}"], check=True)
    return time.perf_counter() - began


def cold(arguments: Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        programs = {
            "statsmodels": _STATSMODELS,
            "jarma": "import jarma; jarma.fit(y, (1, 0, 1))",
            "jarma, disk cache": (
                f"import jarma; jarma.enable_cache({folder!r}); jarma.fit(y, (1, 0, 1))"
            ),
        }
        rounds = [[_process_seconds(program) for program in programs.values()] for _ in range(4)]
    seconds = list(map(min, zip(*rounds, strict=True)))
    rows = [
        [label, f"{s:.2f}", f"{s / seconds[0]:.2f}x"]
        for label, s in zip(programs, seconds, strict=True)
    ]
    table(["First ARMA(1,1) fit in a new process", "Seconds", "Against statsmodels"], rows)


def run(arguments: Namespace) -> None:
    rows = []
    for name in (name for name in CASES if name in (arguments.only or CASES)):
        job = build(name)
        ours, sample = measure("jarma", job), job.take(job.sample(arguments.sample // 2))
        assert ours is not None
        cells, fastest = [], float("inf")
        for peer in arguments.peers:
            timed = job if peer == "rustima" else sample
            found = measure(peer, timed, arguments.limit)
            if found is None or found.warm == float("inf"):
                cells.append("refuses" if found is None else f"over {arguments.limit:g} s")
                continue
            cells.append(f"{1e3 * found.warm / len(timed.series):.5g}")
            fastest = min(fastest, found.warm / len(timed.series))
        each = ours.warm / len(job.series)
        rows.append(
            [
                name,
                f"{1e3 * each:.4g}",
                *cells,
                f"{fastest / each:.3g}x",
                f"{ours.first - ours.warm:.1f}",
            ]
        )
    table(
        ["ms a fit", "jarma", *arguments.peers, "Against fastest peer", "jarma start-up (s)"], rows
    )
