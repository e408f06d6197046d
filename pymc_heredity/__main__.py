"""``python -m pymc_heredity demo``: analyse the ozone data."""

import pymc_heredity as ph

if __name__ == "__main__":
    idata = ph.fit("ozone ~ .", ph.datasets.ozone(), degree=2, random_seed=1)
    models = ph.top_models(idata, 5)
    models["terms"] = models["terms"].map(", ".join)
    print("Best models", models.round(3).to_string(index=False), sep="\n")
    print("\nInclusion probabilities", ph.inclusion(idata).round(3).to_string(), sep="\n")
