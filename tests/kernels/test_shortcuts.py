"""Each quick way to a result against the plain one, and the cases in which it must stand aside."""

import numpy as np
import pytest
from scipy.optimize import brentq

from ipmstats.analysis.eigen import FundamentalMatrix, dominant_eigenpair
from ipmstats.analysis.trajectory import project_quickly
from ipmstats.kernels.builder import Kernels
from ipmstats.results import unwrap
from tests.analysis.deterministic.cases import seed_bank, thistle, two_traits
from tests.models import SIZE, perennial, varying

FINE = {"z": SIZE | {"points": 110}}


def mean_kernel(model):
    return unwrap(model.fit()).demography().mean_kernel


def with_age_and_quality(survival):
    return varying(
        states={"age": {"type": "age", "first": 1, "last": 4}, "q": {"type": "latent", "sd": "spread", "points": 3}},
        rates={"survival": {"value": f"logistic(s0 + s1 * z + shift + {survival})"}},
    )


def both_runs(model):
    kernels = mean_kernel(model).kernels
    rows, cells = np.random.default_rng(1).integers(3, size=1_000), kernels.structure.space.size
    now, value = np.full(cells, 1 / cells), np.linspace(1, 3, cells)
    quick, plain = project_quickly(kernels, rows, now, value, slice(None)), []
    matrices = [kernels.row_operator(row).dense() for row in range(3)]
    for row in rows:
        then = matrices[row] @ now
        now = then / max(then.sum(), 1e-300)
        plain.append((then.sum(), value @ now))
    return quick, (*np.transpose(plain), now)


BANK = {
    "stages": {"seed": {"states": []}, "plant": {"states": ["z"]}},
    "paths": {
        "stay": {"from": "plant", "to": "plant"},
        "recruit": {"from": "plant", "to": "plant"},
        "shed": {"kind": "birth", "from": "plant", "to": "seed", "rate": "seeds"},
        "sprout": {"kind": "survival", "from": "seed", "to": "plant", "rate": 0.3, "next": {"z": "recruit_size"}},
    },
}


@pytest.mark.parametrize("changes", [{}, BANK], ids=["one stage", "a seed bank"])
def test_a_run_in_the_subspace_is_that_on_the_mesh(changes):
    quick, plain = both_runs(varying(states=FINE, **changes))
    for found, expected in zip((quick.growth, quick.mean_value, quick.end), plain, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize(
    "changes",
    [
        {"parameters": {"spread": 0.05}},
        {"rates": {"survival": {"value": "0.5 * (shift < 0.5)"}, "seeds": {"value": "shift < 0.5"}}},
        {"rates": {"seeds": {"value": "1e12 * (z > 4.9)"}, "growth": {"mu": "0.5 * shift"}}},
        {
            "rates": {
                "survival": {"value": "0.5 + 0.3 * (shift - 0.2 / 3) * where(z < 2.5, 1, -1)"},
                "growth": {"mu": "where(z < 2.5, 0.3, 4.7)", "sigma": 0.2},
                "seeds": {"value": 0},
            }
        },
    ],
    ids=["narrow growth", "a fatal year", "a tail that matters", "parts that never mix"],
)
def test_the_subspace_is_not_used_where_it_could_be_wrong(changes):
    assert both_runs(varying(states=FINE).replace(**changes))[0] is None


@pytest.mark.parametrize("survival", ["0", "q", "0.1 * age", "q * age"])
def test_a_mean_kernel_is_summed_once_whatever_survival_rests_on(survival):
    kernel = mean_kernel(with_age_and_quality(survival))
    expected = sum(kernel.kernels.row_operator(row).dense() for row in range(3)) / 3
    assert not kernel.operator.weights[1:].any()
    np.testing.assert_allclose(kernel.operator.dense(), expected, rtol=1e-12)
    np.testing.assert_allclose(kernel.operator.apply(np.eye(len(expected)), transpose=True), expected, rtol=1e-12)


@pytest.mark.parametrize("model", [thistle, seed_bank, two_traits, lambda: with_age_and_quality("q")])
def test_kernels_that_reuse_others_equal_new_ones(model):
    kernels = mean_kernel(model()).kernels
    before = kernels.factors.data.copy()
    for step in (*np.eye(len(kernels.parameters)), 1.0):
        moved = kernels.parameters * (1 - 0.01 * step)
        new = Kernels(kernels.structure, moved, kernels.conditions)
        np.testing.assert_array_equal(kernels.with_parameters(moved).factors.data, new.factors.data)
    np.testing.assert_array_equal(kernels.factors.data, before)


@pytest.mark.parametrize("ages", [26, 33, 45])
@pytest.mark.parametrize("seeds", [2.0, 1e-3, 1e-14, 0.0])
def test_lambda_of_many_ages_solves_the_renewal_equation(ages, seeds):
    """With few births, many vectors that are not eigenvectors have a tiny residual."""
    model = perennial(
        states={"age": {"type": "age", "first": 1, "last": ages}},
        rates={"survival": {"value": 0.9}, "seeds": {"value": f"{seeds} * (age > 2)"}},
    )
    kernel = mean_kernel(model)
    lived = np.arange(2, ages)
    expected = seeds and brentq(lambda x: (seeds * 0.9**lived / x ** (lived + 1)).sum() - 1, 0.05, 3, xtol=1e-15)
    for transpose in (False, True):
        assert dominant_eigenpair(kernel.operator, transpose=transpose)[0] == pytest.approx(expected, rel=1e-10)


def test_a_sum_over_a_short_life_is_the_inverse():
    survival = mean_kernel(with_age_and_quality("q")).survival
    inverse, identity = np.linalg.inv(np.eye(survival.size) - survival.dense()), np.eye(survival.size)
    lifetime = FundamentalMatrix(survival)
    np.testing.assert_allclose(lifetime.apply(identity).T, inverse, atol=1e-14)
    np.testing.assert_allclose(lifetime.apply(identity, transpose=True), inverse, atol=1e-14)
