"""Each part of the database's language gives the kernel that is built by hand."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import ipmstats as ipm
from tests.padrino.databases import (
    FECUNDITY,
    GROWTH,
    NEXT,
    POINTS,
    RECRUITS,
    UPPER,
    F,
    H,
    P,
    S,
    Z,
    cautions,
    imported,
    radius,
    value,
)


def close(x):
    return pytest.approx(x, rel=1e-8)


def kinds(fit):
    return {name: path["kind"] for name, path in fit.model.to_dict()["paths"].items()}


@pytest.mark.parametrize(
    "kernels",
    [{}, {"P": "s * g", "F": "d_z * d * f"}, {"K": "P + F"}],
    ids=["with widths", "without", "with their sum"],
)
def test_a_simple_model_is_integrated_once_and_split(tmp_path, kernels):
    fit = imported(tmp_path, kernels=kernels)
    assert value(fit) == close(radius(P + F))
    assert value(fit, "R0") == close(radius(F @ np.linalg.inv(np.eye(POINTS) - P)))
    assert cautions(fit) == ""


def test_one_formula_for_the_whole_kernel_is_split_by_its_labels(tmp_path):
    rates = {"s": ("plogis(s.0 + 0.3 * z_1)", "Survival"), "f": ("exp(-2 + 0.3 * z_1)", "Fecundity")}
    fit = imported(tmp_path, rates=rates, kernels={"P": None, "F": None, "K": "(s * g + f * d) * d_z"})
    assert kinds(fit) == {"K_1": "survival", "K_2": "birth"}
    assert value(fit) == close(radius(P + F))


def test_a_kernel_of_no_known_kind_is_left_unsplit(tmp_path):
    fit = imported(tmp_path, kernels={"F": None, "other": "f * d"})
    assert kinds(fit)["other"] == "unsplit"
    assert "nothing says whether kernel other" in cautions(fit)


DENSITIES = {
    "Lognorm(0.2, 0.5)": stats.lognorm(0.5, scale=np.exp(0.2)),
    "Expo(1.5)": stats.expon(scale=1 / 1.5),
    "Gamma(3, 2)": stats.gamma(3, scale=0.5),
    "Gamma(3, scale = 0.5)": stats.gamma(3, scale=0.5),
    "Beta(2, 3)": stats.beta(2, 3),
    "Chi(3)": stats.chi2(3),
    "T_dist(4)": stats.t(4),
    "Cauchy(1, 0.7)": stats.cauchy(1, 0.7),
    "F_dist(5, 7)": stats.f(5, 7),
    "Weib(2, 1.5)": stats.weibull_min(2, scale=1.5),
    "Unif(0.4, 2)": stats.uniform(0.4, 1.6),
    "Norm(sd = 0.5, 2)": stats.norm(2, 0.5),
    "TNorm(1, 2, 0.4, 3)": stats.truncnorm(-0.3, 1, 1, 2),
    "stats::dnorm(z_2, 2, 0.5)": stats.norm(2, 0.5),
}


@pytest.mark.parametrize("cut", [False, True], ids=["whole", "written out"])
@pytest.mark.parametrize("density", DENSITIES)
def test_each_density(tmp_path, density, cut):
    fit = imported(tmp_path, rates={"d0": density, "d": "ifelse(z_2 > 0.8, 0, d0)" if cut else "d0"})
    arriving = DENSITIES[density].pdf(NEXT) * ((0.8 if cut else UPPER) >= NEXT)
    assert value(fit) == close(radius(P + FECUNDITY * arriving * H))


@pytest.mark.parametrize(
    ("density", "law"),
    [
        ("Pois(2)", stats.poisson(2)),
        ("Binom(5, 0.3)", stats.binom(5, 0.3)),
        ("Negbin(size = 2, mu = 3)", stats.nbinom(2, 0.4)),
        ("Geom(0.3)", stats.nbinom(1, 0.3)),
        ("Hgeom(6, 3, 5)", stats.hypergeom(9, 6, 5)),
    ],
)
def test_each_distribution_of_counts(tmp_path, density, law):
    fit = imported(tmp_path, rates={"d": density}, domains={"z": (-0.5, 9.5, 10)}, kernels={"P": None})
    z = np.arange(10)
    assert value(fit) == close(np.exp(-2 + 0.3 * z) @ law.pmf(z))


@pytest.mark.parametrize(
    ("growth", "density"),
    [
        ("Lognorm(z_2 - z_1, -0.5, 0.6, first_arg = TRUE)", stats.lognorm(0.6, scale=np.exp(-0.5)).pdf(NEXT - Z)),
        ("Norm(z_2 - z_1, 0.3, g_sd, first_arg = T)", stats.norm(0.3, 0.8).pdf(NEXT - Z)),
        ("Norm(log(z_2), 0.2, 0.3, first_arg = TRUE)", stats.norm(0.2, 0.3).pdf(np.log(NEXT))),  # R has no Jacobian.
        ("0.3 * d + 0.7 * Norm(z_1, 1)", 0.3 * RECRUITS.pdf(NEXT) + 0.7 * stats.norm(Z).pdf(NEXT)),
        ("ifelse(z_1 < 2, d, Norm(z_1, 1))", np.where(Z < 2, RECRUITS.pdf(NEXT), stats.norm(Z).pdf(NEXT))),
        ("exp(-(z_2 - z_1)^2 / 2) / sqrt(2 * pi)", stats.norm(Z).pdf(NEXT)),
        ("(z_2 < L_z + d_z) / d_z", (NEXT < H) / H),
    ],
    ids=["lognormal increment", "normal increment", "of a log", "mixture", "choice", "by hand", "first bin"],
)
def test_other_forms_of_growth(tmp_path, growth, density):
    assert value(imported(tmp_path, rates={"g": growth})) == close(radius(S * density * H + F))


def corrected(law, kind):
    chances = law.pdf(NEXT) * H
    if kind == "truncated_distributions":
        return chances / (law.cdf(UPPER) - law.cdf(0))
    if kind == "discrete_extrema":
        chances[0] += law.cdf(0)
        chances[-1] += law.sf(UPPER)
        return chances / chances.sum(axis=0)
    return chances


@pytest.mark.parametrize("only", ["NA", "P"])
@pytest.mark.parametrize("kind", ["truncated_distributions", "discrete_extrema", "stretched_domain"])
@pytest.mark.parametrize(
    ("growth", "law"),
    [
        ("Norm(1 + 0.7 * z_1, g_sd)", GROWTH),
        ("Norm(z_2 - z_1, 0.3, g_sd, first_arg = TRUE)", stats.norm(Z + 0.3, 0.8)),
        ("Weib(3, 1 + z_1)", stats.weibull_min(3, scale=1 + Z)),
    ],
    ids=["normal", "increment", "written out"],
)
def test_each_kind_of_eviction(tmp_path, growth, law, kind, only):
    metadata = {"eviction_used": "TRUE", "evict_type": kind, "evict_kernels": only}
    fit = imported(tmp_path, rates={"g": growth}, metadata=metadata)
    births = FECUNDITY * corrected(RECRUITS, kind if only == "NA" else "")
    assert value(fit) == close(radius(S * corrected(law, kind) + births))


def seed_bank(into, out_of):
    kernels = {"F": None, "go": (into, "z", "seeds"), "stay": ("0.3", "seeds", "seeds"), "up": (out_of, "seeds", "z")}
    return {"kernels": kernels, "discrete": ["seeds"], "rates": {"f": ("exp(-2 + 0.3 * z_1)", "Fecundity")}}


@pytest.mark.parametrize(
    ("into", "out_of", "factor"),
    [("f", "0.4 * d * d_z", 1), ("f * d_z", "0.4 * d", 1), ("f * d_z", "0.4 * d * d_z", H), ("f", "0.04 * d", 0.1 / H)],
    ids=["numbers", "densities", "a width too many", "a width too few"],
)
def test_a_discrete_stage(tmp_path, into, out_of, factor):
    fit = imported(tmp_path, **seed_bank(into, out_of))
    assert value(fit) == close(radius(np.block([[P, 0.4 * RECRUITS.pdf(NEXT) * H], [FECUNDITY * factor, 0.3]])))
    assert kinds(fit) == {"P": "survival", "go": "birth", "stay": "survival", "up": "survival"}
    assert ("bin width d_z = 0.2" in cautions(fit)) == (factor != 1)


def test_two_continuous_states(tmp_path):
    kernels = {"F": ("f * d * d_h", "z", "h"), "up": ("young * Norm(h_1, 1) * d_z", "h", "z")}
    rates = {"young": ("0.2 + 0.1 * h_1", "Survival")}
    fit = imported(tmp_path, kernels=kernels, rates=rates, domains={"h": (0, 3, 10)})
    h = 0.3 * (np.arange(10) + 0.5)
    up, births = (0.2 + 0.1 * h) * stats.norm(h).pdf(NEXT) * H, FECUNDITY * RECRUITS.pdf(h[:, None]) * 0.3
    assert value(fit) == close(radius(np.block([[P, up], [births, np.zeros((10, 10))]])))
    assert kinds(fit)["up"] == "survival"


def test_crossed_parameter_sets_less_those_dropped(tmp_path):
    fit = imported(
        tmp_path,
        rates={"f": None, "f_yr_site": "exp(a_yr + b_site * z_1) * (yr - 2000) * c_site", "c_1": "1", "c_2": "z_1"},
        kernels={"F": None, "F_yr_site": "f_yr_site * d"},
        parameters={"a_2001": -2, "a_2002": -3, "b_1": 0.1, "b_2": 0.3},
        ParSetIndices=[("Year", "yr", "2001:2002", 'c("2002_1")'), ("Site", "site", 'c("1", "2")', "NA")],
    )
    assert set(fit.years) == {"2001_1", "2001_2", "2002_2"}
    for level, seeds in {"2001_1": np.exp(-2 + 0.1 * Z), "2002_2": np.exp(-3 + 0.3 * Z) * 2 * Z}.items():
        assert value(fit, f"lambda(year={level})") == close(radius(P + seeds * RECRUITS.pdf(NEXT) * H))
    assert "levels differ by Site, and" in cautions(fit)


def test_a_rate_may_be_defined_differently_in_each_kernel(tmp_path):
    definitions = [
        ("Survival", "r = plogis(s.0 + 0.3 * z_1)", "P"),
        ("Growth", "g = Norm(1 + 0.7 * z_1, g_sd)", "P"),
        ("Growth", "g_sd = g_sd", "P"),
        ("Fecundity", "r = exp(-2 + 0.3 * z_1)", "F"),
        ("Fecundity", "g = Norm(1, 0.6)", "F"),
    ]
    assert value(imported(tmp_path, kernels={"P": "r * g", "F": "r * g"}, VitalRateExpr=definitions)) == close(
        radius(P + F)
    )


def test_names_that_mean_something_else_here(tmp_path):
    rates = {"g": "Norm(1 + z * z_1, mu)", "f": "exp(lambda + stage * z_1 + z_next)"}
    parameters = {"mu": 0.8, "z": 0.7, "lambda": -1, "stage": 0.3, "z_next": -1}
    assert value(imported(tmp_path, rates=rates, parameters=parameters)) == close(radius(P + F))


@pytest.mark.parametrize("absorbing", [True, False])
def test_ages(tmp_path, absorbing):
    indices = [("Age", "age", "0:1" if absorbing else "0:2", "NA"), *[("Age", "max_age", "2", "NA")] * absorbing]
    fit = imported(
        tmp_path,
        kernels={"P": None, "F": None, "P_age": ("s * k_age * g * d_z", "z_age", "z_age")}
        | {"R_age": ("f * age * d * d_z", "z_age", "z_0")},
        parameters={"k_0": 0.5, "k_1": 1, "k_2": 0.8},
        metadata={"has_age": "TRUE"},
        ParSetIndices=indices,
    )
    none = 0 * P
    dense = np.block([[none, F, 2 * F], [0.5 * P, none, none], [none, P, 0.8 * P * absorbing]])
    assert value(fit) == close(radius(dense))


@pytest.mark.parametrize(
    ("formula", "seeds"),
    [
        ("3 * z_1 / sum(z_1)", 3 * Z / Z.sum()),
        ("z_1 / mean(z_1)", Z / Z.mean()),
        ("max(0.1, z_1 / 10) + min(z_1)", Z.max() / 10 + Z.min()),
    ],
)
def test_summaries_of_the_mesh(tmp_path, formula, seeds):
    fit = imported(tmp_path, rates={"f": formula})
    assert value(fit) == close(radius(P + seeds * RECRUITS.pdf(NEXT) * H))
    assert ("pmax" in cautions(fit)) == ("max" in formula)


def test_sums_over_the_population(tmp_path):
    changes = seed_bank("50 * f / (1 + 0.01 * sum(cover) + 0.02 * sum(n_z_t))", "0.4 * d * exp(-n_seeds_t / 90) * d_z")
    changes["rates"]["cover"] = "n_z_t * z_1^2"
    plants, seeds = np.ones(POINTS), 1.0
    for _ in range(400):
        plants, seeds = (
            P @ plants + 0.4 * RECRUITS.pdf(Z) * H * np.exp(-seeds / 90) * seeds,
            0.3 * seeds + 50 * FECUNDITY @ plants / (1 + 0.01 * Z**2 @ plants + 0.02 * plants.sum()),
        )
    assert value(imported(tmp_path, **changes), "population") == pytest.approx(plants.sum() + seeds, rel=1e-6)


@pytest.mark.parametrize(
    ("function", "law"),
    [
        ("Norm(low, 0.5)", stats.norm(1, 0.5)),
        ("Unif(low, 3)", stats.uniform(1, 2)),
        ("Lognorm(0, 0.4)", stats.lognorm(0.4)),
        ("Expo(2)", stats.expon(scale=0.5)),
        ("Weib(2, 3)", stats.weibull_min(2, scale=3)),
        ("Gamma(3, 2)", stats.gamma(3, scale=0.5)),
        ("Beta(2, 5)", stats.beta(2, 5)),
        ("TNorm(low, 2, 0, 4)", stats.truncnorm(-0.5, 1.5, 1, 2)),
    ],
)
def test_an_environmental_variable_has_its_distribution(tmp_path, function, law):
    variables = [("rain", "NULL", function), ("low", "1", "NULL"), ("wet", "NULL", "plogis(rain - low)")]
    fit = imported(tmp_path, kernels={"F": "f * d * wet"}, EnvironmentalVariables=variables)
    mean = integrate.quad(lambda q: special.expit(law.ppf(q) - 1), 0, 1)[0]
    assert value(fit) == pytest.approx(radius(P + mean * F), rel=1e-5)


def test_an_environmental_count(tmp_path):
    fit = imported(tmp_path, kernels={"F": "f * d * k"}, EnvironmentalVariables=[("k", "NULL", "Pois(3)")])
    scores = [-1.0, 0.0, 2.0]
    assert list(fit.predict("k", k_score=scores)) == close(stats.poisson(3).ppf(special.ndtr(scores)))


def test_sampled_variables_are_independent_and_give_lambda_s(tmp_path):
    variables = [("a", "NULL", "sample(all)"), ("all", "1:3", "NULL"), ("b", "NULL", "sample(c(0.5, 4))")]
    fit = imported(tmp_path, kernels={"F": "f * d * a * b"}, EnvironmentalVariables=variables)
    assert value(fit) == close(radius(P + 2 * 2.25 * F))
    rng, numbers, logs = np.random.default_rng(1), np.ones(POINTS) / POINTS, []
    for factor in rng.choice([1, 2, 3], 20_000) * rng.choice([0.5, 4], 20_000):
        numbers = (P + factor * F) @ numbers
        logs.append(np.log(numbers.sum()))
        numbers /= numbers.sum()
    assert np.log(value(fit, "lambda_s")) == pytest.approx(np.mean(logs), abs=4 * np.std(logs) / np.sqrt(len(logs)))


def test_a_multivariate_normal_keeps_its_covariance(tmp_path):
    variables = [("e", "NULL", "MVN(means, v)"), ("means", "NULL", "c(0.1, 0.2)")]
    variables.append(("v", "NULL", "sig_mat(0.3, -0.1, -0.1, 0.2)"))
    fit = imported(tmp_path, kernels={"F": "f * d * exp(e[1] + 2 * e[2])"}, EnvironmentalVariables=variables)
    assert value(fit) == pytest.approx(radius(P + np.exp(0.5 + (0.3 + 0.8 - 0.4) / 2) * F), rel=1e-6)


@pytest.mark.parametrize(
    ("changes", "dense", "words"),
    [
        ({"rates": {"d": "Norm(1, 0)"}}, P, "'d' has an SD of 0"),
        ({"kernels": {"F": "f * d_z"}}, P + FECUNDITY * H, "no distribution of z on arrival"),
        ({"rates": {"d": "exp(Norm(1, 0.6))"}}, P + FECUNDITY * np.exp(RECRUITS.pdf(NEXT)) * H, "no probability dens"),
        ({"rates": {"f": "-1e-15"}}, P, "negative rate: -1e-15"),
        ({"kernels": {"F": None}}, P, "No kernel gives births"),
        ({"TestTargets": [("lambda", 1.5)]}, P + F, "the published lambda is 1.5"),
        ({"metadata": {"periodicity": 5}}, P + F, "One step of this model is 5 years"),
        ({"ParameterValues": [("g_sd", 2), ("g_sd", 0.8), ("s.0", -0.5)]}, P + F, "line 3: 'g_sd' is given twice"),
        ({"kernels": {"F2": ("f", "z", "sink")}, "discrete": ["sink"]}, P + F, "'sink', which no kernel leaves"),
        ({"kernels": {"up": ("d * d_z", "empty", "z")}, "discrete": ["empty"]}, P + F, "ever reaches 'empty'"),
    ],
)
def test_a_fault_is_kept_and_named(tmp_path, changes, dense, words):
    with pytest.warns(ipm.IpmWarning, match=words):
        fit = imported(tmp_path, **changes)
    assert value(fit) == close(radius(dense))
    assert words in cautions(fit)


def test_survival_over_1_is_kept_and_unsplit(tmp_path):
    fit = imported(tmp_path, rates={"s": "0.4 * z_1"})
    assert value(fit) == close(radius(0.4 * Z * GROWTH.pdf(NEXT) * H + F))
    assert "IpmKernels.txt, line 2: survival is over 1: by P it is 2.36" in cautions(fit)
    with pytest.raises(ipm.AnalysisError) as caught:
        fit.evaluate("R0")
    assert caught.value.code == "unsplit"


@pytest.mark.parametrize(("survival", "kind"), [(0.3, "survival"), (0.9, "unsplit")])
def test_bins_too_wide_are_mended_only_where_lambda_hardly_moves(tmp_path, survival, kind):
    # Nobody comes near the last bin, which is a world apart unless its inflated survival sets lambda.
    rates = {"g": "Norm(ifelse(z_1 > 5.8, z_1, 2), ifelse(z_1 > 5.8, 0.02, 0.5))", "s": f"{survival}"}
    rates |= {"f": "ifelse(z_1 > 5.8, 0, 2)", "d": "Norm(2, 0.4)"}
    fit = imported(tmp_path, rates=rates)
    growth = stats.norm(np.where(Z > 5.8, Z, 2), np.where(Z > 5.8, 0.02, 0.5))
    dense = (survival * growth.pdf(NEXT) + 2 * (Z < 5.8) * stats.norm(2, 0.4).pdf(NEXT)) * H
    assert value(fit) == pytest.approx(radius(dense), rel=5e-4)
    assert kinds(fit)["P"] == kind
    assert "bins are too wide" in cautions(fit)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"rates": {"f": "system('ls')"}}, r"VitalRateExpr.txt, line 4: in \"f = system\('ls'\)\""),
        ({"rates": {"f": "predict(model, z_1)"}, "parameters": {"model": 1}}, r"line 4.*predict\(\) is not known"),
        ({"rates": {"f": "GAM"}}, "line 4.*'GAM' has no value"),
        ({"rates": {"f": "z_1 %*% z_1"}}, r"line 4.*'%\*%' is not understood"),
        ({"rates": {"f": "exp(1"}}, "line 4.*ends too soon"),
        ({"rates": {"f": "k", "k": "2 * f"}}, "f -> k -> f"),
        ({"rates": {"f": "log(z_1 - 1)"}}, "IpmKernels.txt, line 3: kernel F has a rate that is not a finite"),
        ({"rates": {"f": "z_1 - 2"}}, "line 3: kernel F has a negative rate: -1.9"),
        ({"rates": {"d": "Norm(1, -1)"}}, "line 3: in kernel F, 'd' is no distribution.*sigma"),
        ({"rates": {"d": "Norm(1, 1, log = TRUE)"}}, "line 5.*only with the arguments"),
        ({"rates": {"f": "n_z_t"}}, r"Only their sum\(\)"),
        ({"rates": {"f": "sum(n_z_t^2)"}}, "numbers times some weight"),
        ({"parameters": {"g_sd": "NA"}}, "ParameterValues.txt, line 3: parameter_value is 'NA'"),
        ({"metadata": {"is_periodic": "TRUE"}}, "Metadata.txt, line 2: the model is periodic"),
        ({"metadata": {"eviction_used": "TRUE", "evict_type": "other"}}, "evict_type is 'other'"),
        ({"IntegrationRules": [("z", 30, "simpson")]}, "IntegrationRules.txt, line 2: the rule 'simpson'"),
        ({"ParSetIndices": [("Year", "yr", "1:1e9", "NA")]}, "ParSetIndices.txt, line 2.*1,000 elements"),
        (seed_bank("f * d", "d * d_z"), "ends in no continuous state"),
        (seed_bank("f", "s * d * d_z"), "kernel up goes from 'seeds' to 'z', and so cannot use z_1"),
        (
            {"kernels": {"F": "a_yr * d"}, "parameters": {"a_1": 1}, "ParSetIndices": [("Year", "yr", "1:2", "NA")]},
            "'a_2' has no value",
        ),
    ],
)
def test_a_refusal_names_the_construct_and_its_place(tmp_path, changes, words):
    with pytest.raises(ipm.ModelError, match=f"PADRINO made1 cannot be translated.*{words}") as caught:
        imported(tmp_path, **changes)
    assert caught.value.code == "not-translated"
