"""The speed and memory suite: `python -m bench [--quick] [--only NAME ...]`."""

import argparse
import json
import os
import platform
import sys
from pathlib import Path

import jax

from bench import flock, games, loops, programs, report, small
from bench.harness import OURS, measure

SUITES = {
    suite.__name__: suite
    for suite in (
        loops.single,
        loops.slices,
        loops.sweep,
        loops.batches,
        flock.inner_solves,
        games.large_game,
        games.many_games,
        small.simplex,
        small.fixed_points,
        programs.netlib,
        programs.large_program,
        programs.sparse_products,
        small.latency,
        loops.scaling,
    )
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="tiny sizes, as a smoke test"
    )
    parser.add_argument(
        "--only",
        nargs="+",
        choices=SUITES,
        default=SUITES,
        metavar="NAME",
        help=", ".join(SUITES),
    )
    parser.add_argument("--out", type=Path, default=Path("bench-output"))
    options = parser.parse_args()
    # These pin OpenBLAS to an old kernel, which would slow the NumPy contenders.
    for name in "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE":
        os.environ.pop(name, None)
    # Several processes share an accelerator, so none may claim it all.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    os.environ["JAX_ENABLE_X64"] = "1"
    options.out.mkdir(parents=True, exist_ok=True)

    machine = {
        "backend": jax.default_backend(),
        "device": jax.devices()[0].device_kind,
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "jax": jax.__version__,
    }
    results = []
    for name in options.only:
        for workload in SUITES[name](options.quick):
            print(workload.title, workload.instance, file=sys.stderr, flush=True)
            labels = {k: getattr(workload, k) for k in ("title", "instance", "targets")}
            results.append(labels | {"records": measure(workload, options.quick)})
            report_so_far = {
                "machine": machine,
                "quick": options.quick,
                "results": results,
            }
            (options.out / "results.json").write_text(
                json.dumps(report_so_far, indent=1, default=float)
            )

    table = report.table(results)
    (options.out / "performance.md").write_text(table, encoding="utf-8")
    report.picture(results, options.out / "performance.png")
    print(table)
    records = [record for result in results for record in result["records"]]
    return int(any(r["name"] == OURS and r["outcome"] != "ok" for r in records))


if __name__ == "__main__":
    sys.exit(main())
