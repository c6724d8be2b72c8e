"""The streaming workload: portfolios that each have a model of their own, and a seeded history of their events."""

import datetime
import heapq
import math
import random
from collections.abc import Iterator

START = datetime.datetime(2000, 1, 1, tzinfo=datetime.UTC)
SECONDS_PER_YEAR = 365.25 * 86_400
PRIOR = [0.7, 0.25, 0.05]
GENERATOR = [[-0.25, 0.2, 0.05], [0.5, -0.8, 0.3], [0.2, 0.8, -1.0]]

# Each segment's name, obligors, default rate by state and income, and the mean and sd of its lognormal loss.
SEGMENTS = [
    ("prime", 60_000, [0.003, 0.006, 0.014], 0.006, 1.0, 1.5),
    ("near", 30_000, [0.007, 0.014, 0.03], 0.012, 1.0, 0.625),
    ("sub", 10_000, [0.011, 0.022, 0.046], 0.02, 1.2, 1.2),
]
# The segments and the reserve of a large book, and of a small one.
BOOKS = {"large": (SEGMENTS, 1800.0), "small": ([("prime", 6000, [0.003, 0.006, 0.014], 0.006, 1.0, 1.5)], 150.0)}
# Yearly, for each obligor. New business makes up for calm defaults only, so the book shrinks in a crisis.
REPAYMENT, MIGRATION = 0.015, 0.004
RULES = """
[[alerts]]
name = "Ruin"
measure = "ruin_probability"
above = 0.001
clear = 0.0001

[[alerts]]
name = "Coverage"
measure = "coverage_ratio"
below = 1.0
clear = 1.1

[[alerts]]
name = "Crisis"
measure = "environment_probability"
state = "crisis"
above = 0.9
clear = 0.1
"""


def name(number: int) -> str:
    return f"book-{number}"


def riskiness(number: int) -> float:
    """What multiplies a portfolio's rates and income. No two are alike, so no solve can serve two."""
    return 0.8 + 0.4 * (number * (math.sqrt(5) - 1) / 2 % 1)


def config(portfolios: int, size: str = "large") -> str:
    """The rules and the portfolios, as TOML. Tables such as `[kafka]` may be put before it."""
    parts, (book, reserve) = [RULES], BOOKS[size]
    for number in range(portfolios):
        scale = riskiness(number)
        parts.append(
            f'[[portfolios]]\nname = "{name(number)}"\nstart = "{START.date()}"\nreserve = {reserve}\n'
            f'environment = {{ kind = "markov", states = ["calm", "strained", "crisis"], '
            f"prior = {PRIOR}, generator = {GENERATOR} }}\n"
        )
        parts.extend(
            f'[[portfolios.segments]]\nname = "{segment}"\nobligors = {obligors}\n'
            f"default_rate = {[rate * scale for rate in rates]}\nincome = {income * scale}\n"
            f'loss = {{ kind = "lognormal", mean = {mean}, sd = {sd} }}\n'
            for segment, obligors, rates, income, mean, sd in book
        )
    return "".join(parts)


def history(number: int, size: str) -> Iterator[tuple[float, str]]:
    """One portfolio's events without end: the years from the start, and the JSON that follows the time."""
    rng, scale = random.Random(number), riskiness(number)
    book = BOOKS[size][0]
    counts, migration = [segment[1] for segment in book], MIGRATION if len(book) == 3 else 0.0
    state = rng.choices(range(3), PRIOR)[0]
    now, month, surplus = 0.0, 0, 0.0
    head = f'"portfolio":"{name(number)}","type":'
    while True:
        # Rates follow the counts month by month. At each month's end, a part of the surplus is paid out or raised.
        month += 1
        rates = [max(rate, 0.0) for rate in GENERATOR[state]]
        for count, (_, opening, default_rates, *_) in zip(counts, book, strict=True):
            new = opening * (REPAYMENT + 1.2 * scale * default_rates[0])
            rates += [count * scale * default_rates[state], new, count * REPAYMENT, count * migration]
        total, before = sum(rates), now
        for pick in rng.choices(range(len(rates)), rates, k=int(total) + 1):
            now += rng.expovariate(total)
            if now >= month / 12:
                now = month / 12
                break
            if pick < 3:
                state, month = pick, month - 1
                break
            at, kind = divmod(pick - 3, 4)
            segment, _, _, _, mean, sd = SEGMENTS[at]
            counts[at] += 1 if kind == 1 else -1
            if kind == 0:
                variance = math.log1p((sd / mean) ** 2)
                amount = round(rng.lognormvariate(math.log(mean) - variance / 2, math.sqrt(variance)), 4)
                surplus -= amount
                yield now, f'{head}"default","segment":"{segment}","amount":{amount}}}'
            elif kind == 3:
                to = rng.choices([0, 2], [6, 1])[0] if at == 1 else 1
                counts[to] += 1
                yield now, f'{head}"migration","segment":"{segment}","to":"{SEGMENTS[to][0]}"}}'
            else:
                yield now, f'{head}"{"origination" if kind == 1 else "repayment"}","segment":"{segment}"}}'
        surplus += (now - before) * scale * sum(count * s[3] for count, s in zip(counts, book, strict=True))
        if now == month / 12:
            paid = round(surplus / 4, 4)
            surplus -= paid
            yield now, f'{head}"capital","amount":{-paid}}}'


def events(portfolios: int, count: int, size: str = "large") -> Iterator[str]:
    """The first `count` events of all the portfolios, in time order, as lines of JSON."""
    merged = heapq.merge(*(history(number, size) for number in range(portfolios)))
    for serial, (years, rest) in zip(range(count), merged, strict=False):
        time = (START + datetime.timedelta(seconds=years * SECONDS_PER_YEAR)).isoformat(timespec="milliseconds")
        yield f'{{"id":"e{serial}","time":"{time[:-6]}Z",{rest}\n'
