"""What every measurement needs: the binary, a folder for its files, and a way to report."""

import hashlib
import itertools
import json
import subprocess
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import workload

PEERS, MODELS, REFERENCE = Path("benches/peers"), Path("benches/models"), Path("tests/reference")


@dataclass
class Bench:
    binary: Path
    folder: Path
    scale: float

    def scaled(self, count: int) -> int:
        return max(1, round(count * self.scale))

    def probe(self, *arguments: object, one_core: bool = False) -> Any:
        return json.loads(run(*(["taskset", "-c", "0"] if one_core else []), self.binary, "bench", *arguments))

    def write(self, name: str, lines: Iterable[str]) -> Path:
        path = self.folder / name
        with path.open("w") as file:
            file.writelines(lines)
        return path

    def events(self, portfolios: int, count: int, size: str = "large") -> Path:
        """A file of the workload's events. It is kept for later runs, since it is slow to draw."""
        version = hashlib.sha256(Path(workload.__file__).read_bytes()).hexdigest()[:8]
        path = self.folder / f"events-{portfolios}-{size}-{count}-{version}.jsonl"
        if not path.exists():
            longer = self.folder.glob(f"events-{portfolios}-{size}-*-{version}.jsonl")
            source = next((file for file in longer if int(file.name.split("-")[3]) > count), None)
            lines = excerpt(source, 0, count) if source else workload.events(portfolios, count, size)
            self.write("partial", lines).rename(path)
        return path


def excerpt(path: Path, start: int, stop: int | None) -> Iterable[str]:
    with path.open() as file:
        yield from itertools.islice(file, start, stop)


def run(*command: object) -> str:
    """Its standard output. Its standard error is shown only if it fails."""
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise SystemExit(f"{' '.join(map(str, command))} failed:\n{done.stderr[-4000:]}")
    return done.stdout


def agree(what: str, ours: float, theirs: float, tolerance: float = 1e-3) -> None:
    """A ratio of times means nothing unless both sides found the same answer."""
    if abs(ours - theirs) > tolerance * abs(theirs):
        raise SystemExit(f"{what}: ruinwatch gives {ours}, but the peer gives {theirs}")


def duration(seconds: float) -> str:
    scale, unit = (1.0, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * scale:,.0f} {unit}" if seconds * scale >= 100 else f"{seconds * scale:.3g} {unit}"


def report(
    work: str, ours: str, beside: str, ratio: float, least: float | None = None, most: float | None = None
) -> None:
    """One row of the table. The target is for the ratio to be at `least` or at `most` something."""
    target = f"≥ {least:,g}" if least else f"≤ {most:,g}" if most else ""
    verdict = "" if not target else "met" if (least or 0) <= ratio <= (most or ratio) else "**missed**"
    shown = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"
    print(f"| {work} | {ours} | {beside} | {shown} | {target} | {verdict} |", flush=True)


def note(work: str, ours: str) -> None:
    print(f"| {work} | {ours} | | | | |", flush=True)
