"""A broker on loopback, and programs that run against it. Each is ended by its own id."""

import contextlib
import os
import re
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from bench import Bench, run

PATIENCE = 900


@contextlib.contextmanager
def broker() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        script = ["env", f"KAFKA_DIR={folder}", "scripts/kafka"]
        try:
            yield run(*script, "start").split()[-1]
        finally:
            run(*script, "stop")


@dataclass
class Program:
    process: subprocess.Popen[bytes]
    log: Path

    def wait_until(self, holds: Callable[[], object]) -> float:
        """The seconds that it took."""
        started = time.perf_counter()
        while not holds():
            if self.process.poll() is not None or time.perf_counter() - started > PATIENCE:
                raise SystemExit(f"{self.process.args!r} has stopped or is stuck:\n{self.log.read_text()[-4000:]}")
            time.sleep(0.05)
        return time.perf_counter() - started

    def mebibytes(self) -> float:
        """The most resident memory that it has had."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 1024

    def processor_seconds(self) -> float:
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def get(self, path: str) -> str:
        """From the daemon's HTTP server. Empty if that is not up, or does not answer 200."""
        with self.log.open() as log:
            addresses = re.findall(r"address=(127\.0\.0\.1:\d+)", log.read(1 << 16))
        if not addresses:
            return ""
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                f"http://{addresses[0]}{path}"
            ) as answer:
                return str(answer.read().decode())
        except OSError:
            return ""

    def total(self, metric: str, label: str = "") -> float:
        lines = self.get("/metrics").splitlines()
        return sum(
            float(line.split()[-1]) for line in lines if line.startswith(f"ruinwatch_{metric}") and label in line
        )


@contextlib.contextmanager
def running(bench: Bench, *command: object) -> Iterator[Program]:
    log = bench.folder / "log"
    with log.open("w") as file:
        process = subprocess.Popen(
            [str(word) for word in command], stdout=file, stderr=file, env=os.environ | {"NO_COLOR": "1"}
        )
    try:
        yield Program(process, log)
    finally:
        process.terminate()
        try:
            process.wait(30)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


@dataclass
class Deployment:
    """A group and its topics, all called `name`, with two partitions."""

    bench: Bench
    brokers: str
    name: str
    model: str

    def __post_init__(self) -> None:
        kafka = f'[kafka]\nbrokers = "{self.brokers}"\ngroup = "{self.name}"\ntopic_prefix = "{self.name}"\npartitions = 2\n'
        self.config = self.bench.write(f"{self.name}.toml", [kafka, '[http]\nlisten = "127.0.0.1:0"\n', self.model])
        self.events = f"{self.name}.events"

    def send(self, events: Path) -> None:
        run(self.bench.binary, "send", "--config", self.config, events)

    def daemon(self) -> contextlib.AbstractContextManager[Program]:
        return running(self.bench, self.bench.binary, "run", "--config", self.config)

    def wait(self, group: str) -> tuple[int, float]:
        """Until a group has committed every event. Gives the events and the seconds since it was first seen to commit."""
        found = self.bench.probe("follow", self.brokers, group, self.events)
        return found["events"], found["seconds"]

    def rate(self, group: str) -> float:
        events, seconds = self.wait(group)
        if events == 0:
            raise SystemExit(f"group {group} had finished at its first commit: use a larger --scale")
        return events / seconds
