"""The solvers beside their peers, each on one core."""

import math
import sys

from bench import MODELS, PEERS, REFERENCE, Bench, agree, duration, report, run


def faster(work: str, ours: float, peer: str, theirs: float, target: float) -> None:
    report(work, duration(ours), f"{peer}: {duration(theirs)}", theirs / ours, least=target)


def peer(*command: object) -> list[float]:
    return [float(word) for word in run("taskset", "-c", "0", *command).split()]


def cold(bench: Bench) -> None:
    ours, plain = (
        bench.probe(method, REFERENCE / "core-large-book.toml", one_core=True) for method in ("cold", "plain")
    )
    agree("ruin", ours["assessment"]["ruin"][0]["probability"], plain["value"])
    faster("Cold solve of `core-large-book`", ours["seconds"], "Plain lattice", plain["seconds"], 100)


def actuar(bench: Bench) -> None:
    ours = bench.probe("reserves", MODELS / "phase-type.toml", 1000, one_core=True)
    seconds, *values = peer("Rscript", PEERS / "ruin.R")
    for own, other in zip(ours["values"], values, strict=True):
        agree("ruin", own, other, 1e-8)
    faster("Phase-type ruin at 1,000 reserves", ours["seconds"], "actuar", seconds, 10)


def terminal(bench: Bench) -> None:
    program = bench.folder / "creditrisk"
    run("c++", "-O2", PEERS / "creditrisk.cpp", "-o", program, "-lQuantLib")
    for work, model, name, command, target in [
        ("CreditRisk+ value at risk", "creditrisk", "QuantLib", [str(program)], 50),
        ("Compound Poisson value at risk", "compound", "`aggregate`", [sys.executable, str(PEERS / "compound.py")], 10),
    ]:
        ours, (seconds, value) = bench.probe("terminal", MODELS / f"{model}.toml", one_core=True), peer(*command)
        agree(work, ours["value"], value)
        faster(work, ours["seconds"], name, seconds, target)


def sampling(bench: Bench) -> None:
    """Each side's cost is its seconds for a 1% half-width, which is in proportion to variance × time."""
    text = (REFERENCE / "runoff-five-grades.toml").read_text().replace("reserve = 330", "reserve = 356")
    found = bench.probe("efficiency", bench.write("five-grades.toml", text), bench.scaled(2_000_000), one_core=True)
    chance, plain = found["value"], found["plain"]
    expected = chance * plain["paths"]
    if abs(plain["ruined"] - expected) > 4 * math.sqrt(expected) + 1:
        raise SystemExit(f"{plain['ruined']} plain paths were ruined, but importance sampling expects {expected}")
    ours = found["seconds"] * (found["error"] / (0.01 * chance)) ** 2
    theirs = plain["seconds"] / plain["paths"] * (1.96 / 0.01) ** 2 * (1 - chance) / chance
    faster(f"`runoff-five-grades` to 1%, at ψ = {chance:.1e}", ours, "Plain paths", theirs, 300)
