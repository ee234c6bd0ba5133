"""Each kind of structure against a dense kernel written out by hand."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expit
from scipy.stats import gamma, norm, poisson, truncnorm

import ipmstats as ipm
from ipmstats.results import unwrap
from tests.models import SIZE, YEAR_EFFECTS, Z, dense, normal_columns, perennial, perennial_by_hand, varying

EDGES = 0.2 * np.arange(26)
MU = 1.2 + 0.7 * Z
SIGMA = 0.6 * np.exp(-0.05 * MU)
SURVIVAL = expit(-0.6 + 0.5 * Z)
P, F = perennial_by_hand()


def assert_kernel(model, expected, **tolerance):
    operator = unwrap(model.fit()).demography().mean_kernel.operator
    np.testing.assert_allclose(operator.dense(), expected, **{"rtol": 1e-10, "atol": 1e-14, **tolerance})
    transposed = operator.apply(np.eye(len(expected)), transpose=True)
    np.testing.assert_allclose(transposed, operator.dense(), rtol=1e-12, atol=1e-16)


def survival_only(**state):
    return perennial(states={"z": state}, paths={"recruit": None})


def test_size_only():
    assert norm.sf(5, MU, SIGMA).max() > 0.1, "eviction should be in play"
    assert_kernel(perennial(), P + F)


def test_year_kernels_and_their_mean():
    fit = varying().fit()
    by_hand = {year: sum(perennial_by_hand(shift)) for year, shift in YEAR_EFFECTS.items()}
    for year, expected in by_hand.items():
        np.testing.assert_allclose(dense(fit, year), expected, rtol=1e-10, atol=1e-14)
    assert_kernel(varying(), sum(by_hand.values()) / 3)
    chances = {"1": 0.5, "10": 0.2, "11": 0.3}
    assert_kernel(varying(environment={"chances": chances}), sum(chances[y] * by_hand[y] for y in chances))


def test_held_rates_take_the_average_year():
    assert_kernel(varying(environment={"constant": "average"}), sum(perennial_by_hand(0.2 / 3)))
    assert_kernel(varying(environment={"constant": 11}), sum(perennial_by_hand(0.6)))


def test_only_the_named_rates_vary():
    model = varying(
        parameters={"mast": {"1": 0, "10": 1, "11": 5}},
        rates={"seeds": {"value": "mast * exp(f0 + 0.3 * z)"}},
        environment={"vary": ["seeds"]},
    )
    survival, births = perennial_by_hand(0.2 / 3)
    np.testing.assert_allclose(dense(model.fit(), "11"), survival + 5 * births, atol=1e-13)


@pytest.mark.parametrize("rule", ["midpoint", "cdf"])
@pytest.mark.parametrize("eviction", ["truncate", "clamp", "none"])
def test_rules_and_eviction(rule, eviction):
    if rule == "cdf":
        growth = np.diff(norm.cdf(EDGES[:, None], MU, SIGMA), axis=0)
    else:
        growth = 0.2 * norm.pdf(Z[:, None], MU, SIGMA)
    if eviction == "clamp":
        growth[0] += norm.cdf(0, MU, SIGMA)
        growth[-1] += norm.sf(5, MU, SIGMA)
    if eviction != "none":
        growth /= growth.sum(axis=0)
    assert_kernel(survival_only(rule=rule, eviction=eviction), growth * SURVIVAL)


def test_bin_to_bin_averages_over_the_starting_bin():
    def chance(start, to):
        mu = 1.2 + 0.7 * start
        return np.diff(norm.cdf(EDGES[to : to + 2], mu, 0.6 * np.exp(-0.05 * mu)))[0]

    kernel = dense(survival_only(rule="bin_to_bin", eviction="none").fit())
    for source, to in [(0, 5), (12, 15), (24, 24)]:
        expected = quad(chance, EDGES[source], EDGES[source + 1], args=(to,))[0] / 0.2
        assert kernel[to, source] == pytest.approx(expected * SURVIVAL[source], rel=1e-6)


def test_growth_far_beyond_the_mesh_goes_to_the_nearer_end():
    for rule in ("midpoint", "cdf"):
        kernel = dense(survival_only(rule=rule).replace(parameters={"g0": 500}, rates={"growth": {"sigma": 0.1}}).fit())
        np.testing.assert_allclose(kernel[-1], SURVIVAL)


def test_truncated_and_skewed_distributions():
    model = perennial(
        states={"z": {"rule": "cdf", "eviction": "none"}},
        rates={"growth": {"family": "gamma", "sigma": 0.3}, "recruit_size": {"truncate": [0.5, np.inf]}},
    )
    growth = np.diff(gamma.cdf(EDGES[:, None], 1 / 0.09, scale=MU * 0.09), axis=0)
    recruits = np.diff(truncnorm.cdf(EDGES, -0.5 / 0.7, np.inf, 1, 0.7))
    assert_kernel(model, growth * SURVIVAL + np.outer(recruits, np.exp(-1.5 + 0.3 * Z)), rtol=1e-7)


def test_a_whole_number_size():
    model = perennial(
        states={"z": {"type": "count", "lower": 0, "upper": 6, "points": None, "rule": None}},
        rates={"growth": {"family": "poisson", "sigma": None}},
        paths={"recruit": None},
    )
    z = np.arange(7)
    growth = poisson.pmf(z[:, None], 1.2 + 0.7 * z)
    assert_kernel(model, growth / growth.sum(axis=0) * expit(-0.6 + 0.5 * z))


@pytest.mark.parametrize("absorbing", [False, True])
def test_age(absorbing):
    model = perennial(
        states={"age": {"type": "age", "first": 1, "last": 3, "absorbing": absorbing}},
        rates={
            "growth": {"mu": "g0 + g1 * z - 0.1 * age", "sigma": 0.5},
            "seeds": {"value": "age * exp(f0 + 0.3 * z)"},
        },
    )
    expected = np.zeros((3, 25, 3, 25))
    for a in range(3):
        expected[0, :, a] += (a + 1) * F
        if a < 2 or absorbing:
            expected[min(a + 1, 2), :, a] += normal_columns(Z, MU - 0.1 * (a + 1), 0.5) * SURVIVAL
    assert_kernel(model, expected.reshape(75, 75))


def test_latent_quality_with_age():
    model = perennial(
        states={"q": {"type": "latent", "sd": "2 * spread", "points": 3}, "age": {"type": "age", "last": 2}},
        rates={"survival": {"value": "logistic(s0 + s1 * z + q)"}},
    )
    quality, weights = 1.2 * np.sqrt(3) * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6
    expected = np.zeros((2, 3, 25, 2, 3, 25))
    for q in range(3):
        expected[1, q, :, 0, q] = P / SURVIVAL * expit(-0.6 + 0.5 * Z + quality[q])
        expected[0, q] = weights[q] * F[:, None, None]
    assert_kernel(model, expected.reshape(150, 150))


def test_all_four_moves_between_discrete_and_continuous_stages():
    ends = {"from": "plant", "to": "plant"}
    model = perennial(
        stages={"seed": [], "plant": ["z"], "dormant": ["z"]},
        paths={
            "stay": {**ends, "rate": "0.9 * survival"},
            "recruit": ends,
            "sleep": {
                "kind": "survival",
                "from": "plant",
                "to": "dormant",
                "rate": "0.1 * survival",
                "next": {"z": "z"},
            },
            "wake": {
                "kind": "survival",
                "from": "dormant",
                "to": "plant",
                "rate": 0.8,
                "next": {"z": "growth"},
            },
            "bank": {"kind": "birth", "from": "plant", "to": "seed", "rate": "2 * z"},
            "wait": {"kind": "survival", "from": "seed", "to": "seed", "rate": 0.5},
            "emerge": {
                "kind": "survival",
                "from": "seed",
                "to": "plant",
                "rate": 0.2,
                "next": {"z": "recruit_size"},
            },
        },
    )
    expected = np.zeros((51, 51))
    plant, dormant = slice(1, 26), slice(26, 51)
    expected[0, 0], expected[0, plant] = 0.5, 2 * Z
    expected[plant, 0] = 0.2 * normal_columns(Z, 1, 0.7)[:, 0]
    expected[plant, plant], expected[dormant, plant] = 0.9 * P + F, np.diag(0.1 * SURVIVAL)
    expected[plant, dormant] = 0.8 * P / SURVIVAL
    assert_kernel(model, expected)


def test_sites_linked_by_dispersal_have_their_own_covariates():
    paths = {"stay": None, "recruit": None}
    for here, there in ("ab", "ba"):
        ends = {"from": here, "to": here}
        paths[f"stay_{here}"] = {"kind": "survival", **ends, "rate": "survival", "next": {"z": "growth"}}
        paths[f"leave_{here}"] = {
            "kind": "birth",
            **ends,
            "to": there,
            "rate": "seeds * where(site == 'wet', 2, 1)",
            "next": {"z": "recruit_size"},
        }
    stages = {name: {"states": ["z"], "covariates": {"site": site}} for name, site in (("a", "wet"), ("b", "dry"))}
    assert_kernel(perennial(stages=stages, paths=paths), np.block([[P, F], [2 * F, P]]))


@pytest.mark.parametrize("order", [("z", "w"), ("w", "z")])
def test_two_traits_where_one_follows_the_others_next_value_and_offspring_resemble_parents(order):
    w = -1 + 0.4 * (np.arange(5) + 0.5)
    states = {
        "z": SIZE,
        "w": {"type": "continuous", "lower": -1, "upper": 1, "points": 5, "rule": "midpoint"},
    }
    model = perennial(
        states=states,
        rates={
            "growth": {"mu": "g0 + g1 * z + w", "sigma": 0.5},
            "change": {"family": "normal", "mu": "0.5 * w + 0.2 * (z_next - z)", "sigma": 0.4},
            "inherit": {"family": "normal", "mu": "0.8 * w", "sigma": 0.5},
        },
        paths={"stay": {"next": {"w": "change"}}, "recruit": {"next": {"w": "inherit"}}},
    )
    model = ipm.Model(**model.to_dict() | {"states": {name: states[name] for name in order}})
    expected = np.zeros((25, 5, 25, 5))
    for i, j in np.ndindex(25, 5):
        size = normal_columns(Z, MU[i] + w[j], 0.5)
        expected[:, :, i, j] = SURVIVAL[i] * size * normal_columns(w, 0.5 * w[j] + 0.2 * (Z - Z[i]), 0.4).T
        expected[:, :, i, j] += np.outer(F[:, i], normal_columns(w, 0.8 * w[j], 0.5))
    assert_kernel(model, (expected if order[0] == "z" else expected.transpose(1, 0, 3, 2)).reshape(125, 125))


def test_an_average_of_rates_averages_the_kernels():
    model = perennial(
        rates={
            "slow": {"family": "normal", "mu": "z", "sigma": 0.4},
            "either": {"average": {"growth": 0.25, "slow": 0.75}},
        },
        paths={"stay": {"next": {"z": "either"}}},
    )
    assert_kernel(model, 0.25 * P + 0.75 * normal_columns(Z, Z, 0.4) * SURVIVAL + F)


def test_a_rate_may_be_a_function():
    model = perennial(
        rates={
            "survival": lambda z, s0, s1: expit(s0 + s1 * z),
            "growth": {"sigma": lambda mu: 0.6 * np.exp(-0.05 * mu)},
        }
    )
    assert_kernel(model, P + F)
    with pytest.raises(ipm.ModelError, match=r"rates\.survival\.value: the function failed.*numpy\.where"):
        perennial(rates={"survival": lambda z: 0.5 if z > 1 else 0.1}).fit().evaluate("lambda")


def test_what_ifs_scale_rates_and_set_parameters():
    fit = perennial().fit()
    np.testing.assert_allclose(dense(fit.replace(scale={"survival": 0.5})), 0.5 * P + F, atol=1e-14)
    np.testing.assert_allclose(dense(fit.replace(parameters={"f0": -0.5})), P + np.e * F, atol=1e-14)
    wider = normal_columns(Z, MU, 2 * SIGMA) * SURVIVAL + F
    np.testing.assert_allclose(dense(fit.replace(scale={"growth.sigma": 2})), wider, atol=1e-14)
    np.testing.assert_allclose(dense(fit.replace(scale={"spread": 2})), wider, atol=1e-14)
    with pytest.raises(ipm.ModelError, match=r"scale\.growth: .*growth\.mu, growth\.sigma"):
        fit.replace(scale={"growth": 2})
    with pytest.raises(ipm.ModelError, match="Did you mean 'spread'"):
        fit.replace(parameters={"sprad": 2})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rates": {"seeds": {"value": "z - 1"}}}, r"paths\.recruit\.rate: seeds is -0\.9 at z = 0\.1"),
        ({"rates": {"seeds": {"value": "log(z - 1)"}}}, r"paths\.recruit\.rate: seeds is nan at z = 0\.1"),
        ({"rates": {"growth": {"sigma": "z - 1"}}}, r"rates\.growth: on the mesh of path 'stay', sigma"),
        (
            {"paths": {"linger": {"kind": "survival", "rate": 0.2, "next": {"z": "z"}}}},
            r"paths\.stay \+ paths\.linger: the chance of surviving is 1\.06\d* at z = 4\.9",
        ),
    ],
)
def test_impossible_rates_name_the_path_and_the_state(changes, message):
    with pytest.raises(ipm.ModelError, match=message):
        perennial(**changes).fit().evaluate("lambda")


def test_limits_are_met_before_anything_large_is_made():
    big = {**SIZE, "points": 5000}
    with pytest.raises(ipm.LimitError, match="25,000,000 cells"):
        perennial(states={"z": big, "age": {"type": "age", "last": 5000}}).fit().evaluate("lambda")
    with pytest.raises(ipm.LimitError, match="Use fewer points"):
        model = perennial(
            states={"z": big, "age": {"type": "age", "last": 100}}, rates={"growth": {"mu": "z + 1 / age"}}
        )
        model.fit().evaluate("lambda")
    with pytest.raises(ipm.LimitError, match="dense matrix of 12,500 cells"):
        dense(perennial(states={"age": {"type": "age", "last": 500}}).fit())
