"""Eigenvectors and surfaces against dense linear algebra, and sensitivities against rebuilt kernels."""

import pickle

import numpy as np
import pytest

import ipmstats as ipm
from tests.analysis.deterministic.cases import STRUCTURES, eigen, estimates, growth, seed_bank, thistle
from tests.models import Z, perennial, perennial_by_hand, radius, varying

H = 1e-5


@pytest.fixture(scope="module", params=STRUCTURES)
def fit(request):
    return STRUCTURES[request.param]().fit()


def test_eigenvectors_and_their_margins(fit):
    kernel = fit.kernel()
    matrix = kernel.matrix()
    rate, w, v, moduli = eigen(matrix)
    assert kernel.growth_rate == pytest.approx(rate, rel=1e-10)
    assert kernel.damping_ratio == pytest.approx(rate / moduli[1], rel=1e-8)
    np.testing.assert_allclose(kernel.stable_structure(), w, atol=1e-10)
    np.testing.assert_allclose(kernel.reproductive_value(), v, atol=1e-8)
    cells = matrix.columns.to_frame(index=False).assign(share=w, vw=v * w, e=v @ matrix.to_numpy() * w / rate)
    for state in kernel.states:
        sums = cells.groupby(state, dropna=False, sort=False)[["share", "vw", "e"]].sum()
        for found, expected in [
            (kernel.stable_structure(state), sums.share),
            (kernel.reproductive_value(state), sums.vw / sums.share),
            (kernel.elasticity(state), sums.e),
        ]:
            np.testing.assert_allclose(found, expected.reindex(found.index), atol=1e-8)


def test_paths_sum_to_the_kernel_and_share_its_elasticity(fit):
    kernel = fit.kernel()
    rate, w, v, _ = eigen(kernel.matrix())
    parts = {name: kernel.path(name).matrix().to_numpy() for name in kernel.paths}
    np.testing.assert_allclose(sum(parts.values()), kernel.matrix(), atol=1e-14)
    np.testing.assert_allclose(kernel.elasticity(), [v @ part @ w / rate for part in parts.values()], atol=1e-9)
    both = kernel.elasticity(kernel.states[0], "path")
    np.testing.assert_allclose(both.groupby("path", sort=False).sum(), kernel.elasticity())
    assert kernel.path("births").elasticity().sum() + kernel.path("survival").elasticity().sum() == pytest.approx(1)
    assert "Lambda is" in repr(pickle.loads(pickle.dumps(kernel)))


def test_surfaces_of_one_trait_are_the_textbook_functions():
    kernel, matrix = perennial().fit().kernel(), sum(perennial_by_hand())
    rate, w, v, _ = eigen(matrix)
    np.testing.assert_allclose(kernel.surface(), matrix / 0.2, atol=1e-12)
    np.testing.assert_allclose(kernel.surface("sensitivity"), np.outer(v, w) / 0.2, atol=1e-9)
    np.testing.assert_allclose(kernel.surface("elasticity"), np.outer(v, w) * matrix / rate / 0.04, atol=1e-9)
    np.testing.assert_allclose(kernel.surface().columns, Z)


def test_surfaces_do_not_depend_on_the_mesh():
    coarse, fine = (perennial(states={"z": {"points": points}}).fit().kernel() for points in (25, 75))
    for of in ("kernel", "sensitivity", "elasticity"):
        np.testing.assert_allclose(fine.surface(of).iloc[1::3, 1::3], coarse.surface(of), rtol=0.02, atol=1e-4)


def test_surfaces_between_two_of_several_states():
    kernel = thistle().fit().kernel()
    matrix = kernel.matrix().to_numpy()
    rate, w, v, _ = eigen(matrix)
    shape, width = (12, 5, 5), 5 / 12  # z, age, q
    flows = (matrix * w).reshape(shape + shape)
    by_age = w.reshape(shape).sum(axis=(0, 2))
    np.testing.assert_allclose(
        kernel.surface(now="age", next="z"), flows.sum(axis=(1, 2, 3, 5)) / by_age / width, atol=1e-9
    )
    elasticity = (v[:, None] * matrix * w / rate).reshape(shape + shape).sum(axis=(1, 2, 4, 5))
    np.testing.assert_allclose(kernel.surface("elasticity"), elasticity / width**2, atol=1e-9)
    # More flow from age 2 to the fourth size, arriving as that size is spread over age and quality.
    arrivals, parents = np.zeros(shape), np.zeros(shape)
    arrivals[3], parents[:, 1] = w.reshape(shape)[3], 1
    change = H * width * np.outer(arrivals / arrivals.sum(), parents)
    slope = (radius(matrix + change) - radius(matrix - change)) / (2 * H)
    assert kernel.surface("sensitivity", now="age", next="z").iloc[3, 1] * width == pytest.approx(slope, rel=1e-6)


def test_a_stage_without_the_state_keeps_its_share():
    kernel = seed_bank().fit().kernel()
    by_size = kernel.stable_structure("z")
    assert np.isnan(by_size.index[-1])
    assert by_size.iloc[-1] == pytest.approx(kernel.stable_structure("stage")["seed"])
    assert kernel.surface().shape == (25, 25)
    np.testing.assert_allclose(kernel.surface(now="z", next="stage").loc["seed"], 0.7 * np.exp(-1.5 + 0.3 * Z))


def test_the_density_of_a_neutral_latent_state_is_normal():
    density = perennial(states={"q": {"type": "latent", "sd": 2}}).fit().kernel().stable_structure("q", density=True)
    np.testing.assert_allclose(density, np.exp(-(density.index**2) / 8) / np.sqrt(8 * np.pi), atol=1e-12)


def test_damping_ratio_of_a_large_kernel():
    kernel = thistle().replace(states={"z": {"points": 20}}).fit().kernel()
    moduli = np.sort(np.abs(np.linalg.eigvals(kernel.matrix())))
    assert kernel.damping_ratio == pytest.approx(moduli[-1] / moduli[-2], rel=1e-8)


def test_a_year_kernel():
    fit = varying().fit()
    assert fit.kernel(10).growth_rate == pytest.approx(radius(sum(perennial_by_hand(0.1))))
    assert float(fit.evaluate("year_lambda.10")) == fit.kernel(10).growth_rate
    assert float(fit.evaluate("damping_ratio(year=10)")) == fit.kernel(10).damping_ratio != fit.kernel().damping_ratio
    with pytest.raises(ipm.ModelError, match="year: 12 is not one of the model's year types"):
        fit.kernel(12)


def test_each_parameter_sensitivity_is_a_central_difference(fit):
    table = fit.kernel().parameter_effects()
    for name, value in fit.parameters.items():
        up, down = (growth(fit.replace(parameters={name: value + h})) for h in (H, -H))
        assert table.sensitivity[name] == pytest.approx((up - down) / (2 * H), rel=1e-5, abs=1e-7), name
        assert float(fit.evaluate(f"parameter_elasticity.{name}")) == pytest.approx(
            value * (up - down) / (2 * H) / growth(fit), rel=1e-5, abs=1e-7
        )


def test_each_rate_elasticity_is_a_central_difference(fit):
    for name, elasticity in fit.kernel().rate_effects().elasticity.items():
        up, down = (growth(fit.replace(scale={name: 1 + h})) for h in (H, -H))
        assert elasticity == pytest.approx(np.log(up / down) / (2 * H), rel=1e-5, abs=1e-7), name
        assert float(fit.evaluate(f"rate_elasticity.{name}")) == pytest.approx(elasticity)


@pytest.mark.parametrize("eviction", ["truncate", "clamp", "none"])
@pytest.mark.parametrize(
    ("name", "key"),
    [("survival", "value"), ("flowering", "value"), ("growth.sigma", "sigma"), ("recruit_size.mu", "mu")],
)
def test_rate_sensitivity_by_state_is_a_central_difference(name, key, eviction):
    model = thistle().replace(states={"z": {"eviction": eviction}})
    rate, kernel = name.partition(".")[0], model.fit().kernel()
    was = model.to_dict()["rates"][rate][key]
    for state, value, near in (("age", 2.0, "age == 2"), ("z", 3.125, "abs(z - 3.125) < 0.01")):
        up, down = (growth(model.replace(rates={rate: {key: f"{was} + {h} * ({near})"}}).fit()) for h in (H, -H))
        by_state = kernel.rate_sensitivity(name, state)
        assert by_state[np.isclose(by_state.index, value)].item() == pytest.approx((up - down) / (2 * H), rel=1e-4)


def test_sensitivity_to_mean_growth_keeps_its_spread():
    model = perennial(rates={"growth": {"sigma": 0.6}})
    up, down = (growth(model.replace(parameters={"g0": 1.2 + h}).fit()) for h in (H, -H))
    assert float(model.fit().evaluate("rate_sensitivity.growth.mu")) == pytest.approx((up - down) / (2 * H), rel=1e-6)


def test_a_rate_at_the_end_of_its_range_has_a_sensitivity():
    kernel = perennial(rates={"survival": {"value": "where(z < 2, 1, 0)"}}).fit().kernel()
    _, w, v, _ = eigen(kernel.matrix())
    moves = perennial_by_hand()[0] / perennial_by_hand()[0].sum(axis=0)
    np.testing.assert_allclose(kernel.rate_sensitivity("survival"), v @ moves * w, rtol=1e-6, atol=1e-10)


def test_a_rate_that_spans_many_orders_of_magnitude():
    model = perennial(rates={"seeds": {"value": "exp(3 * z - 5)"}}, paths={"recruit": {"rate": "0.05 * sqrt(seeds)"}})
    kernel = model.fit().kernel()
    _, w, v, _ = eigen(kernel.matrix())
    recruit = v @ perennial_by_hand()[1][:, 0] / perennial_by_hand()[1][:, 0].sum()
    np.testing.assert_allclose(kernel.rate_sensitivity("seeds"), recruit * w * 0.025 / np.exp(1.5 * Z - 2.5), rtol=1e-5)


def test_metrics_of_the_eigenvectors():
    fit = seed_bank().fit()
    _, w, v, _ = eigen(fit.kernel().matrix())
    found = estimates(fit, "stable_structure", "reproductive_value(start='seed')")
    assert found["stable_structure.seed"] == pytest.approx(w[0])
    assert found["stable_structure.z.mean"] == pytest.approx(Z @ w[1:] / w[1:].sum())
    assert found.iloc[-1] == pytest.approx(v[0])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda k: k.stable_structure("size"), "no state 'size'"),
        (lambda k: k.stable_structure("z", "z"), "named twice"),
        (lambda k: k.path("sty"), "Did you mean 'stay'"),
        (lambda k: k.surface("elasticty"), "Did you mean 'elasticity'"),
        (lambda k: k.rate_sensitivity("growth"), r"growth\.mu, growth\.sigma"),
        (lambda k: k.rate_elasticity("survivl"), "Did you mean 'survival'"),
    ],
)
def test_bad_names(ask, message):
    with pytest.raises(ipm.ModelError, match=message):
        ask(perennial().fit().kernel())
