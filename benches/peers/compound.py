"""The 99.9% value at risk by `aggregate`, for the model of benches/models/compound.toml.

Prints the median seconds, and then the value. The grid is the one that `aggregate` chooses. Reading the model and
choosing that grid are not timed.
"""

import statistics
import time

from aggregate import build

model = build("agg Book 1000 claims sev lognorm 1 cv 1.5 poisson")
seconds: list[float] = []
for _ in range(21):
    started = time.perf_counter()
    model.update(log2=model.log2, bs=model.bs)
    value = model.q(0.999)
    seconds.append(time.perf_counter() - started)
print(statistics.median(seconds), value)
