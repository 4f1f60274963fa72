"""The five batch workloads: speed and misses."""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from bench import score
from bench.measure import measure, table
from bench.workloads import BATCHES, build, reference

_VARIANTS = {"jarma": {}, "jarma, starts=1": {"starts": 1}, "jarma, starts=16": {"starts": 16}}


def run(arguments: Namespace) -> None:
    for name in (name for name in BATCHES if name in (arguments.only or BATCHES)):
        job = build(name)
        rows = job.sample(arguments.sample)
        sample, results = job.take(rows), {}
        for label in [*_VARIANTS, *arguments.peers]:
            whole = label in (*_VARIANTS, "rustima")
            timed = replace(job if whole else sample, options=_VARIANTS.get(label, {}))
            if found := measure(label.split(",")[0], timed):
                estimates = found.estimates[rows] if whole else found.estimates
                results[label] = found, len(timed.series), score.logliks(sample, estimates)
        peers = [results[label] for label in arguments.peers if label in results]
        fastest = min((found.warm / count for found, count, _ in peers), default=np.nan)
        best = np.max([loglik for *_, loglik in peers or results.values()], 0)
        known = [
            float(r[f"{name}_best"])
            for r in reference("m3_monthly_loglik.csv")
            if f"{name}_best" in r
        ]
        table(
            [
                name,
                "Series",
                "ms a fit",
                "Against fastest peer",
                "Start-up (s)",
                "Peak MB",
                "Misses",
                "Below best known",
            ],
            [
                [
                    label,
                    count,
                    f"{1e3 * found.warm / count:.3g}",
                    f"{fastest * count / found.warm:.3g}x",
                    f"{max(found.first - found.warm, 0):.1f}",
                    f"{found.peak_mb:.0f}",
                    score.misses(loglik, best),
                    score.misses(loglik, np.array(known)) if len(known) == len(rows) else "",
                ]
                for label, (found, count, loglik) in results.items()
            ],
        )
