"""The daemon on Apache Kafka, beside its peers. The broker shares the cores with whichever is being measured."""

import json
import shutil
import time
from collections.abc import Iterator

import workload
from bench import PEERS, REFERENCE, Bench, duration, excerpt, note, report, run
from daemon import Deployment, Program, broker, running

# Long enough for the broker to compact the state, as it would have in a deployment that has been running.
COMPACTION = 15
CANARY = """
[[alerts]]
name = "Canary"
measure = "reserve"
below = 11
portfolios = ["canary"]

[[portfolios]]
name = "canary"
reserve = 12
environment = { kind = "static", states = ["calm", "crisis"], prior = [0.5, 0.5] }
segments = [{ name = "none" }]
"""


def check_applied(daemon: Program, count: int) -> None:
    daemon.wait_until(lambda: daemon.total("events_total") >= count)
    if (applied := daemon.total("events_total", '"applied"')) != count:
        raise SystemExit(f"the daemon applied {applied} of {count} events")


def kafka_streams(deployment: Deployment) -> tuple[float, float]:
    """Its events a second, and its memory."""
    bench, source = deployment.bench, PEERS / "streams"
    jars, state = (bench.folder / "streams").resolve(), bench.folder / "streams-state"
    if not (jars / "Ledger.class").exists():
        run(
            "mvn",
            "--batch-mode",
            "--file",
            source / "pom.xml",
            "dependency:copy-dependencies",
            f"-DoutputDirectory={jars}",
        )
    run("javac", "-cp", f"{jars}/*", "-d", jars, source / "Ledger.java")
    shutil.rmtree(state, ignore_errors=True)
    with running(
        bench, "java", "-cp", f"{jars}:{jars}/*", "Ledger", deployment.brokers, deployment.events, "ledger", state
    ) as job:
        return deployment.rate("ledger"), job.mebibytes()


def throughput(bench: Bench) -> None:
    count = bench.scaled(5_000_000)
    with broker() as brokers:
        deployment = Deployment(bench, brokers, "rate", workload.config(100))
        deployment.send(bench.events(100, count))
        bare = count / bench.probe("consume", brokers, deployment.events, count)["seconds"]
        with deployment.daemon() as daemon:
            ours, memory = deployment.rate(deployment.name), daemon.mebibytes()
            check_applied(daemon, count)
        theirs, their_memory = kafka_streams(deployment)
    work = "The same through Kafka, exactly once"
    report(work, f"{ours:,.0f}/s", f"Bare consume and parse: {bare:,.0f}/s", ours / bare, least=0.5)
    report(work, f"{ours:,.0f}/s", f"Kafka Streams ledger: {theirs:,.0f}/s", ours / theirs, least=2)
    report(
        "Its peak memory",
        f"{memory:.0f} MiB",
        f"Kafka Streams: {their_memory:.0f} MiB",
        memory / their_memory,
        most=0.2,
    )


def with_canaries(lines: Iterator[str], slow: bool) -> Iterator[str]:
    """One event in 197 takes the canary's reserve across its limit, so each has an alert record of its own."""
    for at, line in enumerate(lines):
        event = json.loads(line) if at % 197 < 2 else {}
        head = {"id": f"c{at}", "time": event.get("time")}
        if at % 197 == 0:
            yield json.dumps(head | {"portfolio": "canary", "type": "capital", "amount": 2 if at % 394 else -2}) + "\n"
        if slow and at % 1970 == 1:
            yield json.dumps(head | {"portfolio": "slow", "type": "default", "segment": "ccc", "amount": 0.1}) + "\n"
        yield line


def p99(bench: Bench, deployment: Deployment, answers: str, lines: Iterator[str]) -> float:
    """The first quarter is left out, while the broker's code is compiled and the clients connect."""
    found = bench.probe(
        "latency", deployment.brokers, deployment.events, answers, bench.write("paced.jsonl", lines), 10_000
    )
    seconds = sorted(found["seconds"][len(found["seconds"]) // 4 :])
    return float(seconds[int(0.99 * len(seconds))])


def latency(bench: Bench) -> None:
    warm, count = 10_000, bench.scaled(300_000)
    events = bench.events(100, warm + count)
    slow = (
        (REFERENCE / "runoff-five-grades.toml")
        .read_text()
        .replace('name = "p"', 'name = "slow"')
        .replace("2020", "2000")
    )
    found = []
    with broker() as brokers:
        for name, more in [("prompt", ""), ("burdened", slow)]:
            deployment = Deployment(bench, brokers, name, workload.config(100) + CANARY + more)
            deployment.send(bench.write("warm.jsonl", excerpt(events, 0, warm)))
            with deployment.daemon() as daemon:
                check_applied(daemon, warm)
                lines = with_canaries(iter(excerpt(events, warm, None)), bool(more))
                found.append(p99(bench, deployment, f"{name}.alerts", lines))
        source, copy = (Deployment(bench, brokers, name, CANARY) for name in ("source", "copy"))
        for deployment in (source, copy):
            deployment.send(bench.write("warm.jsonl", excerpt(events, 0, 1)))
        with running(bench, bench.binary, "bench", "echo", brokers, source.events, copy.events):
            echo = p99(bench, source, copy.events, with_canaries(iter(excerpt(events, warm, None)), False))
    beside = f"Transactional echo: {duration(echo)}"
    report("Event to alert, p99 at 10,000/s", duration(found[0]), beside, found[0] / echo, most=2)
    report("The same beside a book that is always being simulated", duration(found[1]), beside, found[1] / echo)


def portfolios(bench: Bench) -> None:
    """The books are small. The first 20 events of each, which bring its solves, are timed apart."""
    count, each, memory = bench.scaled(3_000_000), [], []
    sizes = [bench.scaled(1000), bench.scaled(10_000)]
    with broker() as brokers:
        for size in sizes:
            deployment = Deployment(bench, brokers, f"many{size}", workload.config(size, "small"))
            events = bench.events(size, 20 * size + count, "small")
            deployment.send(bench.write("warm.jsonl", excerpt(events, 0, 20 * size)))
            with deployment.daemon() as daemon:
                started = time.perf_counter()
                deployment.wait(deployment.name)
                daemon.wait_until(lambda: daemon.get("/readyz"))
                first = time.perf_counter() - started
                rest, used = bench.write("rest.jsonl", excerpt(events, 20 * size, None)), daemon.processor_seconds()
                deployment.send(rest)
                deployment.wait(deployment.name)
                each.append((daemon.processor_seconds() - used) / count)
                check_applied(daemon, 20 * size + count)
                memory.append(daemon.mebibytes())
    work, beside = f"{sizes[1]:,} portfolios", f"{sizes[0]:,}: "
    report(
        f"{work}: processor time for an event",
        duration(each[1]),
        beside + duration(each[0]),
        each[1] / each[0],
        most=1.5,
    )
    report(
        f"{work}: peak memory", f"{memory[1]:,.0f} MiB", f"{beside}{memory[0]:,.0f} MiB", memory[1] / memory[0], most=10
    )
    report(f"{work}: peak memory", f"{memory[1]:,.0f} MiB", "1 GB", memory[1] * 2**20 / 1e9, most=1)
    note(f"{work}: the start, with every first solve", duration(first))


def takeover(bench: Bench) -> None:
    counts, ready, restored = [bench.scaled(1_000_000), bench.scaled(10_000_000)], [], []
    bench.events(100, counts[1])
    with broker() as brokers:
        for count in counts:
            deployment = Deployment(bench, brokers, f"after{count}", workload.config(100))
            deployment.send(bench.events(100, count))
            with deployment.daemon() as daemon:
                deployment.wait(deployment.name)
            time.sleep(COMPACTION)
            with deployment.daemon() as daemon:
                ready.append(daemon.wait_until(lambda: daemon.get("/readyz")))
                restored.append(daemon.total("restore_seconds_sum") / daemon.total("restore_seconds_count"))
    for work, (few, many) in [("from start to ready", ready), ("reading the state alone", restored)]:
        beside = f"After {counts[0]:,}: {duration(few)}"
        report(f"Takeover after {counts[1]:,} events: {work}", duration(many), beside, many / few, most=1.5)


def mass_default(bench: Bench) -> None:
    """A fifth of every portfolio defaults at once, which is beyond anything that has been solved."""
    size = bench.scaled(1000)
    shock = {
        "id": "shock",
        "time": "2000-02-01",
        "type": "default",
        "segment": "prime",
        "count": 1200,
        "amount": 140,
    }
    with broker() as brokers:
        deployment = Deployment(bench, brokers, "mass", workload.config(size, "small"))
        deployment.send(bench.events(size, 20 * size, "small"))
        with deployment.daemon() as daemon:
            check_applied(daemon, 20 * size)
            lines = (json.dumps(shock | {"portfolio": workload.name(number)}) + "\n" for number in range(size))
            path, started = bench.write("shock.jsonl", lines), time.perf_counter()
            deployment.send(path)
            daemon.wait_until(lambda: daemon.total("alert_firing", '"Ruin"') == size)
            note(
                f"A mass default in {size:,} portfolios, until all have alerted",
                duration(time.perf_counter() - started),
            )
