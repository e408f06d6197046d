"""``python -m pymc_heredity demo``: analyse the ozone data."""

import pymc_heredity as ph

if __name__ == "__main__":
    print(ph.summary(ph.fit("ozone ~ .", ph.datasets.ozone(), degree=2, random_seed=1)))
