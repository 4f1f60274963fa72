"""What a batch benchmark hides: lone series, gaps, regressors and long lags."""

from argparse import Namespace

from bench.measure import measure, table
from bench.workloads import CASES, build


def run(arguments: Namespace) -> None:
    rows = []
    for name in (name for name in CASES if name in (arguments.only or CASES)):
        job = build(name)
        ours, sample = measure("jarma", job), job.take(job.sample(arguments.sample // 2))
        assert ours is not None
        cells, fastest = [], float("inf")
        for peer in arguments.peers:
            # On an AR(p), rustima gives Burg's estimate, and the others maximum likelihood.
            if name.startswith("ar20") and (peer == "rustima") != name.endswith("burg"):
                cells.append("")
                continue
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
                f"{fastest / each:.3g}x" if fastest < float("inf") else "not measured",
                f"{ours.first - ours.warm:.1f}",
            ]
        )
    table(
        ["ms a fit", "jarma", *arguments.peers, "Against fastest peer", "jarma start-up (s)"], rows
    )
