"""The bias of yearly rates from uneven intervals. Run: python -m benchmarks.uneven_intervals [STANDS]"""

import sys
import warnings

import numpy as np
import pandas as pd

import ipmstats as ipm
from tests.forests import FAST, MODERATE, SLOW, Truth, forest, forest_model

KINDS = {"slow": SLOW, "moderate": MODERATE, "fast": FAST}


def measure(truth: Truth, stands: int) -> dict[str, float]:
    model, errors, warned = ipm.Model(**forest_model()), [], 0
    growth_rate = truth.growth_rate
    for seed in range(stands):
        result = model.fit(forest(truth, seed)).evaluate("lambda")
        errors.append(result["lambda"].estimate - growth_rate)
        warned += any(notice.code == "hindcast" for notice in result.warnings)
    sd = np.std(errors, ddof=1)
    return {"lambda": growth_rate, "bias": np.mean(errors), "se": sd / np.sqrt(stands), "sd": sd, "warned": warned}


if __name__ == "__main__":
    warnings.simplefilter("ignore", ipm.IpmWarning)
    stands = int(sys.argv[1]) if len(sys.argv) > 1 else 12
    print(pd.DataFrame({name: measure(truth, stands) for name, truth in KINDS.items()}).T.round(4))
