"""Write perennial.csv, the simulated census of the demo, from the rates in perennial_truth.toml."""

from pathlib import Path

import numpy as np
import pandas as pd

import ipmstats as ipm

HERE = Path(__file__).parent


def simulate() -> pd.DataFrame:
    truth = ipm.Model.from_file(HERE / "perennial_truth.toml").fit()
    plants = truth.simulate(individuals=500, sequence=truth.years, first_year=int(truth.years[0]), seed=2)
    return pd.DataFrame(
        {
            "plant": plants["id"],
            "year": plants["year"],
            "leaf_area": np.exp(plants["size"]).round(2),
            "flowered": plants["flowering"].astype("Int64"),
            "seed_count": (plants["flowering"] * plants["seeds"]).astype("Int64"),
            "seedling": plants["recruit"],
        }
    )


if __name__ == "__main__":
    simulate().to_csv(HERE / "perennial.csv", index=False)
