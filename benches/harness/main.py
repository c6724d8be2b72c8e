"""Runs the measurements one after another, and prints a row of a Markdown table as each is done."""

import argparse
import os
import re
import signal
import sys
from collections.abc import Callable
from pathlib import Path

import files
import solvers
import streams
from bench import Bench

MEASUREMENTS: list[Callable[[Bench], None]] = [
    solvers.cold,
    solvers.actuar,
    solvers.terminal,
    solvers.sampling,
    files.event,
    files.replay,
    streams.throughput,
    streams.latency,
    streams.portfolios,
    streams.takeover,
    files.hard_books,
    streams.mass_default,
]


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description="Measures ruinwatch beside its peers.")
    parser.add_argument("binary", type=Path, help=argparse.SUPPRESS)
    names = [measure.__name__ for measure in MEASUREMENTS]
    parser.add_argument("--only", action="append", choices=names, help="take only this measurement; may be repeated")
    parser.add_argument(
        "--scale", type=float, default=1.0, help="multiply the numbers of events and portfolios by this"
    )
    arguments = parser.parse_args()
    if not 0 < arguments.scale <= 1:
        parser.error("--scale must be above 0, and at most 1")
    # So that the broker and the daemon are stopped on the way out.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    bench = Bench(arguments.binary, Path("target/bench"), arguments.scale)
    bench.folder.mkdir(parents=True, exist_ok=True)

    processors = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    print(f"{len(os.sched_getaffinity(0))} cores of {processors[0] if processors else os.uname().machine}\n")
    print("| Work | ruinwatch | Beside | Ratio | Target | |\n|---|---|---|---|---|---|", flush=True)
    for measure in MEASUREMENTS:
        if measure.__name__ in (arguments.only or names):
            measure(bench)


if __name__ == "__main__":
    main()
