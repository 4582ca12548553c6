"""Small random networks with awkward data, each from one seed."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import rn_ssm as rn

# Each reaction's rate at counts of about N is about k N. {a} and {b} are the two species.
MOTIFS = [
    "0 -> {a} ; {k} * N",
    "0 -> 4 {a} ; {k} * N / 4",
    "{a} -> {b} ; {k} * {a}",
    "{a} -> {a} + {b} ; {k} * {a}",
    "{a} -> 2 {a} ; 2 * {k} * {a}",
    "2 {a} -> {b} ; {k} * {a} * ({a} - 1) / N",
    "{a} + {b} -> 2 {b} ; 2 * {k} * {a} * {b} / N",
    "{a} + {b} -> {b} ; {k} * {a} * {b} / N",
    "0 -> {a} ; 2 * {k} * N / (1 + (2 * {b} / N)^3)",
    "0 -> {a} ; {k} * N * (0.1 + 2 * {a}^4 / ({a}^4 + N^4))",
    "0 -> {a} ; 2 * {k} * N * G\n0 -> G ; 0.3 * (1 - G)\nG -> 0 ; 0.3 * G",
]
LAWS = {
    "precise": ["Normal(X, 1)", "Exactly(X)", "Binomial(X, 0.9)"],
    "middling": ["Poisson(0.5 + X)", "Normal(X + Y, sqrt(N))", "Binomial(X, 0.3)"],
    "vague": ["Normal(X, N)", "NegativeBinomial(1 + X, 2)", "Poisson(0.2 + X / N)"],
}
# Under these, a larger reading is still possible.
UNBOUNDED = ("Normal", "Poisson", "NegativeBinomial")


class Case(NamedTuple):
    model: rn.Model
    data: pd.DataFrame
    features: set[str]


def random_case(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.choice([4, 10, 25, 60]))
    lines = ["species X, Y", f"N = {size}"]
    for name in "XY":
        # Crowding keeps every count finite.
        rate = rng.uniform(0.05, 0.6)
        lines.append(f"{name} -> 0 ; {rate:.3f} * {name} * (1 + {name} / N)")
        lines.append(f"{name} = {rng.choice([1, 2, size, size])}")
    for motif in rng.choice(MOTIFS, rng.integers(2, 5), replace=False):
        a, b = rng.permutation(["X", "Y"])
        lines.append(motif.format(a=a, b=b, k=f"{rng.uniform(0.2, 1):.3f}"))
    precision = str(rng.choice(list(LAWS)))
    law = str(rng.choice(LAWS[precision]))
    model = rn.parse("\n".join([*lines, f"observe y ~ {law}"]))

    times = np.cumsum(rng.uniform(0.2, 1.5, rng.integers(8, 30)))
    path = rn.simulate(model, times, seed=seed)
    data = path.data(0).astype(float)
    features = {precision}
    if (path.states.values[0, -1, :2] == 0).any():
        features.add("extinction")
    if law.startswith(UNBOUNDED) and rng.random() < 0.4:
        features.add("outlier")
        data.iloc[rng.integers(len(data))] += np.ceil(rng.uniform(3, 6) * (1 + data["y"].std()))
    if rng.random() < 0.4:
        features.add("empty rows")
        data.iloc[rng.choice(len(data), len(data) // 3, replace=False)] = np.nan
    return Case(model, data, features)
