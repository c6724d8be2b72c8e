"""The state machine, fed from memory and from files."""

import re
import time
from pathlib import Path

import workload
from bench import MODELS, Bench, duration, note, report, run


def replayed(bench: Bench, config: Path, events: Path) -> float:
    """The seconds for the whole process. A rejected event or a failed figure is an error."""
    started = time.perf_counter()
    run(bench.binary, "replay", "--format", "json", "--config", config, events)
    return time.perf_counter() - started


def event(bench: Bench) -> None:
    config = bench.write("one.toml", workload.config(1))
    cold = bench.probe("cold", config, one_core=True)["seconds"]
    warm = bench.probe("apply", config, bench.events(1, bench.scaled(100_000)), one_core=True)["without_solves"]
    each = warm["seconds"] / warm["events"]
    report("One event in memory", duration(each), f"A cold solve: {duration(cold)}", cold / each, least=5000)


def replay(bench: Bench) -> None:
    count = bench.scaled(5_000_000)
    events = bench.events(100, count)
    parsed = bench.probe("parse", events)
    seconds = replayed(bench, bench.write("hundred.toml", workload.config(100)), events)
    for key, shape in [("value", "`Value`"), ("struct", "a struct")]:
        beside = f"serde_json into {shape}: {count / parsed[key]:,.0f}/s"
        report(f"`replay` of {count:,} events", f"{count / seconds:,.0f}/s", beside, parsed[key] / seconds, least=0.25)


def hard_books(bench: Bench) -> None:
    config = MODELS / "small-runoff.toml"
    lines = run(bench.binary, "simulate", "--config", config, "--years", 20).splitlines(keepends=True)
    seconds = replayed(bench, config, bench.write("runoff.jsonl", lines))
    note(
        f"`replay` of a run-off book of 200, through {len(lines)} defaults",
        f"{duration(seconds / len(lines))} an event",
    )

    count = bench.scaled(50_000)
    text = re.sub(r'kind = "lognormal"[^}]*', 'kind = "fixed", amount = 1 ', workload.config(1))
    seconds = replayed(bench, bench.write("fixed.toml", text), bench.events(1, count))
    note("`replay` of a large book with fixed losses", f"{duration(seconds / count)} an event")
