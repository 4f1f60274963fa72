"""The five batch workloads: speed and misses."""

from argparse import Namespace
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bench import score
from bench.measure import measure, table
from bench.workloads import BATCHES, build, reference

_VARIANTS = {"jarma": {}, "jarma, starts=1": {"starts": 1}, "jarma, starts=16": {"starts": 16}}
_HEADER = [
    "Series",
    "ms a fit",
    "Against fastest peer",
    "Start-up (s)",
    "Peak MB",
    "Misses",
    "Below best known",
]


class Result(NamedTuple):
    count: int
    each: float
    startup: float
    peak_mb: float
    loglik: np.ndarray


def _results(name: str, arguments: Namespace) -> dict[str, Result]:
    job, results = build(name), {}
    rows = job.sample(arguments.sample)
    sample = job.take(rows)
    for label in [*_VARIANTS, *arguments.peers]:
        whole = label in (*_VARIANTS, "rustima")
        if label.endswith("16") and job.has_mean:
            continue  # It is judged against the best known optima, and those are for M3.
        timed = replace(job if whole else sample, options=_VARIANTS.get(label, {}))
        if found := measure(label.split(",")[0], timed):
            loglik = score.logliks(sample, found.estimates[rows] if whole else found.estimates)
            count, startup = len(timed.series), max(found.first - found.warm, 0)
            results[label] = Result(count, found.warm / count, startup, found.peak_mb, loglik)
    return results


def _report(name: str, results: dict[str, Result]) -> None:
    peers, ours = [r for label, r in results.items() if label not in _VARIANTS], results["jarma"]
    fastest = min(peers or [ours], key=lambda r: r.each)
    best = np.max([r.loglik for r in peers or results.values()], 0)
    known = np.array(
        [
            float(r[f"{name}_best"])
            for r in reference("m3_monthly_loglik.csv")
            if f"{name}_best" in r
        ]
    )
    rows = []
    for label, r in results.items():
        speed = [
            f"{1e3 * r.each:.3g}",
            f"{fastest.each / r.each:.3g}x",
            f"{r.startup:.1f}",
            f"{r.peak_mb:.0f}",
        ]
        below = score.misses(r.loglik, known) if len(known) == len(best) else ""
        rows.append([label, r.count, *speed, score.misses(r.loglik, best), below])
    table([name, *_HEADER], rows)
    if fastest.each > ours.each:
        even = (ours.startup - fastest.startup) / (fastest.each - ours.each)
        print(f"Compilation has paid for itself at {even:,.0f} series.\n", flush=True)


def _plot(everything: dict[str, dict[str, Result]], path: str) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        1, len(everything), figsize=(11, 3), sharey=True, squeeze=False, layout="constrained"
    )
    sizes = np.geomspace(1, 1e6, 100)
    for ax, (name, results) in zip(axes[0], everything.items(), strict=True):
        for label, r in results.items():
            if "," not in label:
                ax.loglog(
                    sizes,
                    r.startup + r.each * sizes,
                    label=label,
                    linewidth=2.5 if label == "jarma" else 1,
                )
        ax.set(title=name, xlabel="series")
    axes[0, 0].set_ylabel("start-up + fits (s)")
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False
    )
    figure.savefig(path, dpi=100)


def run(arguments: Namespace) -> None:
    everything = {}
    for name in (name for name in BATCHES if name in (arguments.only or BATCHES)):
        everything[name] = _results(name, arguments)
        _report(name, everything[name])
    if arguments.plot:
        _plot(everything, arguments.plot)
