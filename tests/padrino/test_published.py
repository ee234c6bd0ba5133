"""A spread of the real database. benchmarks/padrino.py runs all of it."""

import pytest

import ipmstats as ipm
from benchmarks.padrino import growth_rates
from tests.padrino.databases import cautions

# Lambda from Rpadrino, by model and level.
RPADRINO = {
    ("aaa144", ""): 1.3619835,
    ("aaa311", "2"): 1.9176946,
    ("aaa312", "2013"): 2.2189107,
    ("aaa323", ""): 1.0133907,
    ("aaa326", ""): 1.0000268,
    ("aaa339", ""): 1.2447237,
    ("aaa348", ""): 1.0135546,
    ("aaa375", ""): 0.5730069,
    ("aaa388", ""): 2.0750057,
    ("aaaa17", "2004"): 1.0075417,
    ("aaaa24", "2"): 0.9572448,
    ("aaaa37", ""): 1.4042047,
    ("aaaa38", "2014_1"): 1.024892,
    ("bbbb22", "2012"): 0.6910728,
    ("ccccc5", "2200_current"): 0.8897992,
    ("dddd10", ""): 0.8777101,
    ("dddd13", ""): 0.7834041,
    ("dddd14", ""): 0.8685147,
    ("dddd24", ""): 1.0668667,
    ("dddd37", ""): 0.2828648,
    ("ddddd7", ""): 1.0529735,
}
# Lambda from benchmarks/padrino.R, where Rpadrino has none or is wrong.
DENSE = {
    ("aaa343", "Open"): 5228.328358,
    ("aaa346", ""): 1.020553317,
    ("aaa376", ""): 0.1257781094,
    ("aaa380", ""): 0.1095123023,
    ("aaaa15", ""): 1.238997012,
    ("aaaa40", "2014_10"): 1.014954719,
    ("aaaa55", "2004"): 0.9739331602,
    ("aaaa59", ""): 1.34242808,
    ("ccccc2", "1400_novel"): 0.525143499,
    ("dddd41", ""): 1.094684808,
}


@pytest.mark.parametrize(("ipm_id", "level"), [*RPADRINO, *DENSE])
def test_lambda(data_dir, ipm_id, level):
    found = growth_rates(ipm.Model.from_padrino(data_dir, ipm_id), [level])[level]
    if (ipm_id, level) in DENSE:
        assert found == pytest.approx(DENSE[ipm_id, level], rel=1e-6)
    else:
        assert found == pytest.approx(RPADRINO[ipm_id, level], rel=1e-3)


@pytest.mark.parametrize(
    ("ipm_id", "words"),
    [
        ("aaa380", "SD of 0"),
        ("ccccc2", "SD of 0 in 1400_current, 1400_novel"),
        ("aaaa24", "survival is over 1"),
        ("aaa388", "survival is over 1"),
        ("dddd41", "no probability density"),
        ("aaa339", "multiplied by the bin width"),
    ],
)
def test_a_known_fault_is_named(data_dir, ipm_id, words):
    assert words in cautions(ipm.Model.from_padrino(data_dir, ipm_id).fit())
