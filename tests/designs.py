"""Standard designs, coded -1 and 1."""

import itertools

import numpy as np
import pandas as pd
from scipy import linalg


def factorial(names, levels=(-1, 1), **generated):
    """In standard order. A generated factor is the product of those that it spells."""
    runs = np.array(list(itertools.product(levels, repeat=len(names))), dtype=float)[:, ::-1]
    data = pd.DataFrame(runs, columns=list(names))
    return data.assign(**{name: data[list(word)].prod(axis=1) for name, word in generated.items()})


def plackett_burman(names):
    runs = np.vstack([linalg.circulant([1, 1, -1, 1, 1, 1, -1, -1, -1, 1, -1]), -np.ones(11)])
    return pd.DataFrame(runs[:, : len(names)], columns=list(names))


def with_response(data, mean="0", seed=0):
    return data.assign(y=data.eval(mean) + np.random.default_rng(seed).normal(size=len(data)))


def confounded():
    """A half fraction in which A:B is active, and is the column of -C:D."""
    data = factorial("ABC", D="ABC")
    return with_response(pd.concat([data.assign(D=-data.D)] * 2), "3*A + 3*C + 3*A*B")
