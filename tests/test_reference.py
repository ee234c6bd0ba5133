"""The reference models on the field data, against values computed by brute force from hand-built kernels in R."""

import numpy as np
import pytest

from ipmstats.results import unwrap

DETERMINISTIC = {
    "heliconia": {"lambda": 1.033725, "R0": 4.398899, "elasticity.births": 0.03319221},
    "dracocephalum": {"lambda": 1.013412, "R0": 1.416476, "elasticity.births": 0.0456873},
    "hypericum": {"lambda": 0.9079511, "R0": 0.5669757, "elasticity.births": 0.1554962},
    "cryptantha": {"lambda": 0.8766794, "R0": 0.3662307, "elasticity.births": 0.1178019},
    "onopordum_constant": {"lambda": 1.00006, "R0": 1.000239, "elasticity.births": 0.2516986},
    "onopordum_limited": {"population": 4.750769},
}
# Each value with the standard error of the reference.
STOCHASTIC = {
    "heliconia": {"lambda_s": (1.031825, 4.800377e-05)},
    "cryptantha": {"lambda_s": (0.864527, 0.0003472642)},
    "carlina": {
        "population": (78.18788, 1.27243 / 200**0.5),
        "elasticity.births": (0.3306535, 0.001905172 / 200**0.5),
        "flowering_size_mm": (57.56738, 0.240836 / 200**0.5),
    },
    "onopordum_stochastic": {
        "population": (4.082089, 0.01855357 / 200**0.5),
        "elasticity.births": (0.2736191, 0.000341126 / 200**0.5),
    },
}
HELICONIA_BY_YEAR = [
    1.064469, 1.093647, 1.048659, 1.114041, 0.9228417, 1.13977, 0.9865069, 1.008061, 0.9932613, 1.047989, 0.9847948,
]  # fmt: skip


@pytest.mark.parametrize("name", DETERMINISTIC)
def test_deterministic_values(name, reference_fit):
    fit = reference_fit(name)
    for metric, expected in DETERMINISTIC[name].items():
        if metric == "elasticity.births":  # The reference is that of the mean kernel.
            kernel = unwrap(fit).demography().mean_kernel
            found = kernel.path_elasticities() @ kernel.kernels.structure.births
        else:
            found = float(fit.evaluate(metric))
        assert found == pytest.approx(expected, rel=1e-4), metric


@pytest.mark.parametrize("name", STOCHASTIC)
def test_stochastic_values(name, reference_fit):
    found = reference_fit(name).evaluate(*STOCHASTIC[name])
    for metric, (expected, error) in STOCHASTIC[name].items():
        assert abs(found[metric].estimate - expected) < 4 * np.hypot(error, found[metric].mc_se), metric


def test_heliconia_by_year_and_its_monte_carlo_error(reference_fit):
    fit = reference_fit("heliconia")
    assert fit.years == tuple(map(str, range(1998, 2009)))
    found = [unwrap(fit).demography().in_year(year).mean_kernel.growth_rate for year in fit.years]
    np.testing.assert_allclose(found, HELICONIA_BY_YEAR, rtol=1e-4)
    assert fit.evaluate("lambda_s")["lambda_s"].mc_se < 1e-4


def test_heliconia_with_lost_plants_taken_as_dead(reference_fit):
    fit = reference_fit("heliconia")
    assert "lost-individuals" in [notice.code for notice in fit.warnings]
    other = fit.model.replace(data={"plants": {"lost": "dead"}}).fit()
    assert float(other.evaluate("lambda_s")) == pytest.approx(1.018, abs=5e-4)
