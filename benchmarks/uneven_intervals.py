"""The bias of yearly rates from uneven intervals. Run: python -m benchmarks.uneven_intervals [KIND ...]"""

import sys
import warnings

import numpy as np
import pandas as pd

import ipmstats as ipm
from tests.forests import FAST, MODERATE, SLOW, Truth, forest, forest_model

KINDS = {"slow": SLOW, "moderate": MODERATE, "fast": FAST}


STANDS = 20


def measure(truth: Truth) -> dict[str, float]:
    model = ipm.Model(**forest_model()).replace(states={"size": {"rule": "midpoint"}})
    fits = [model.fit(forest(truth, seed)) for seed in range(STANDS)]
    results = [fit.evaluate("lambda") for fit in fits]
    errors = np.array([result["lambda"].estimate for result in results]) - truth.growth_rate
    return {
        "lambda": truth.growth_rate,
        "bias": errors.mean(),
        "se of bias": errors.std(ddof=1) / np.sqrt(STANDS),
        "sd": errors.std(ddof=1),
        "reported se": fits[0].delta_method("lambda").summary()["se"].iloc[0],
        "warned": sum(any(notice.code == "hindcast" for notice in result.warnings) for result in results),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", ipm.IpmWarning)
    print(pd.DataFrame({name: measure(KINDS[name]) for name in sys.argv[1:] or KINDS}).T.round(4).to_string())
