"""Fits to simulated data against glmmTMB 1.1.5. glmmtmb.R makes the data and R's values."""

import json
from pathlib import Path

import pandas as pd
import pytest

from ipmstats.model.families import FAMILIES
from tests.rates.regressions import fit, table_of

HERE = Path(__file__).parent
FITS = json.loads((HERE / "glmmtmb.json").read_text())
PLANTS = table_of(**pd.read_csv(HERE / "simulated.csv"))


@pytest.mark.parametrize("r", FITS, ids=lambda r: f"{r['family']}-{r['link']}-{r['form']}")
def test_against_glmmtmb(r):
    family, info = r["family"], FAMILIES[r["family"]]
    formula, keys = f"{family} ~ size", {"link": r["link"]} | {name: name for name in info.known}
    if r["form"] == "dispersion":
        keys |= {name: "~ size" for name in info.parameters[1:] if name != "nu"}  # glmmTMB's nu is constant.
    if r["form"] == "random":
        formula, keys = f"{formula} + (1 | plot)", keys | {"method": "laplace"}
    rate = fit(PLANTS, formula, family, **keys)
    table = rate.summary().table
    assert not rate.warnings
    assert rate.k == len(r["estimate"])
    assert rate.loglik == pytest.approx(r["loglik"], abs=1e-5)
    assert table["estimate"].to_dict() == pytest.approx(r["estimate"], abs=1e-4)
    assert table.loc[list(r["se"]), "se"].to_dict() == pytest.approx(r["se"], rel=1e-3)


def test_only_the_families_that_glmmtmb_lacks_are_left_out():
    assert set(FAMILIES) - {r["family"] for r in FITS} == {"truncated_normal", "sinh_arcsinh", "johnson_su", "skew_t"}
