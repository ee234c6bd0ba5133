"""Simulated problems, and their likelihoods worked out by dense algebra and brute force."""

from dataclasses import replace

import numpy as np
from scipy import linalg, optimize, special, stats

from ipmstats.rates.engine.problem import Predictor, Problem, RandomTerm
from ipmstats.rates.families import get_family

PLOTS, YEARS = 8, 6

# Each term is a grouping factor and its columns.
STRUCTURES = {
    "plain": [],
    "year": [("year", "1")],
    "plant": [("plant", "1")],
    "slope": [("plot", "1z")],
    "uncorrelated": [("plot", "1"), ("plot", "z")],
    "crossed": [("year", "1"), ("plant", "1")],
    "nested": [("plot", "1"), ("plant", "1")],
    "three": [("plant", "1"), ("plot", "1z"), ("year", "1")],
    "two_slopes": [("year", "1z"), ("plot", "1z")],
}


def simulate(family="bernoulli", structure="plain", *, plants=64, seed=1, sd=0.7, sigma="size", **options):
    """A census of every plant in every year, and its grouping factors."""
    rng = np.random.default_rng(seed)
    plant, year = np.divmod(np.arange(plants * YEARS), YEARS)
    groups = {"plant": plant, "year": year, "plot": plant % PLOTS}
    size = rng.normal(1, 1, plant.size).round(1)  # Rounded, so that rows merge.
    columns = {"1": np.ones(size.size), "z": size}
    design = np.column_stack([columns["1"], size])
    eta, terms = design @ [-0.2, 0.5], []
    for group, names in STRUCTURES[structure]:
        codes = groups[group]
        term = RandomTerm(codes, codes.max() + 1, np.column_stack([columns[name] for name in names]))
        effects = rng.normal(0, [sd if name == "1" else 0.6 * sd for name in names], (term.levels, len(names)))
        eta = eta + (term.design * effects[codes]).sum(axis=1)
        terms.append(term)
    family = get_family(family)
    predictors, p = [Predictor(design)], {"mu": family.inverse_link("mu", eta)}
    for name in family.parameters[1:]:
        if name == "sigma" and sigma == "size":
            predictors.append(Predictor(design))
            p[name] = np.exp(-0.5 - 0.15 * size)
        elif name == "sigma" and sigma == "mu":
            predictors.append(Predictor(design * [1, 0], by_mu=np.tile([0.0, 1.0], (size.size, 1))))
            p[name] = np.exp(-0.5 - 0.1 * p["mu"])
        else:
            predictors.append(Predictor(design[:, :1]))
            p[name] = np.full(size.size, {"sigma": 0.5, "zero": 0.25, "skew": 0.3, "tail": 1.0}.get(name, 4.0))
    response = family.sample(rng, p).astype(float)
    return Problem(family, response, tuple(predictors), random=tuple(terms), **options), groups


def with_levels(problem, codes):
    """The problem with a fixed effect for each level but the first."""
    first, *others = problem.predictors
    design = np.column_stack([first.design, np.eye(codes.max() + 1)[codes][:, 1:]])
    return replace(problem, predictors=(Predictor(design), *others))


def resampled(problem, weights, unit=None):
    """The rows written out as often as they were drawn, with new labels for the copies of nested levels."""
    rows = np.repeat(np.arange(weights.size), weights.astype(int))
    copy = np.concatenate([np.arange(count) for count in weights.astype(int)])
    terms = []
    for term in problem.random:
        nested = unit is not None and len(set(zip(term.codes, unit, strict=True))) == term.levels
        labels, codes = np.unique(term.codes[rows] + nested * copy * term.levels, return_inverse=True)
        terms.append(RandomTerm(codes, labels.size, term.design[rows]))
    predictors = tuple(
        Predictor(
            p.design[rows],
            None if p.offset is None else p.offset[rows],
            p.fixed,
            None if p.by_mu is None else p.by_mu[rows],
        )
        for p in problem.predictors
    )
    case_weights = None if problem.weights is None else problem.weights[rows]
    return replace(
        problem, response=problem.response[rows], predictors=predictors, random=tuple(terms), weights=case_weights
    )


def unpack(problem, values):
    """Each predictor's coefficients, the dense Z, and the covariance of all the effects."""
    coefficients, at = [], 0
    for predictor in problem.predictors:
        coefficients.append(values[at : at + predictor.design.shape[1]])
        at += predictor.design.shape[1]
    designs, blocks = [np.zeros((problem.response.size, 0))], [np.zeros((0, 0))]
    for term in problem.random:
        q = term.design.shape[1]
        sd, upper = values[at : at + q], np.zeros((q, q))
        upper[np.triu_indices(q, 1)] = values[at + q : at + q * (q + 1) // 2]
        at += q * (q + 1) // 2
        blocks.append(np.kron(np.eye(term.levels), (np.eye(q) + upper + upper.T) * np.outer(sd, sd)))
        indicators = np.eye(term.levels)[term.codes]
        designs.append((indicators[:, :, None] * term.design[:, None, :]).reshape(len(indicators), -1))
    return coefficients, np.hstack(designs), linalg.block_diag(*blocks)


def log_densities(problem, coefficients, effect=0.0):
    """Each row's log-density with ``effect`` added to its first predictor."""
    family, p = problem.family, {}
    for name, predictor, beta in zip(family.parameters, problem.predictors, coefficients, strict=True):
        eta = predictor.design @ beta + (effect if name == "mu" else 0.0)
        if predictor.by_mu is not None:
            eta = eta + p["mu"] * (predictor.by_mu @ beta)
        p[name] = family.inverse_link(name, eta)
    return family.log_density(problem.response, p)


def normal_marginal(problem, values):
    """y ~ N(X beta, Z G Z' + diag(sigma^2))."""
    (beta, gamma), z, g = unpack(problem, values)
    covariance = z @ g @ z.T + np.diag(np.exp(2 * problem.predictors[1].design @ gamma))
    root = np.linalg.cholesky(covariance)
    residual = linalg.solve_triangular(root, problem.response - problem.predictors[0].design @ beta, lower=True)
    return stats.norm.logpdf(residual).sum() - np.log(np.diag(root)).sum()


def integrated(problem, values):
    """One random intercept integrated out by the trapezium rule."""
    coefficients, _, _ = unpack(problem, values)
    u = np.linspace(-7, 7, 281)
    by_row = log_densities(problem, coefficients, values[-1] * u[:, None])
    by_level = by_row @ np.eye(problem.random[0].levels)[problem.random[0].codes]
    return special.logsumexp(by_level + stats.norm.logpdf(u)[:, None], axis=0, b=u[1] - u[0]).sum()


def dense_laplace(problem, values):
    """Laplace's approximation, from the log-density alone."""
    coefficients, z, g = unpack(problem, values)
    variance, axes = np.linalg.eigh(g)
    a, h = z @ axes * np.sqrt(np.maximum(variance, 0)), 1e-3

    def around(u):
        return log_densities(problem, coefficients, a @ u + h * np.array([[-1.0], [0.0], [1.0]]))

    def slope(u):
        below, _, above = around(u)
        return u - a.T @ (above - below) / (2 * h)

    def precision(u):
        below, at, above = around(u)
        return np.eye(u.size) - (a.T * (above - 2 * at + below) / h**2) @ a

    def depth(u):
        return u @ u / 2 - around(u)[1].sum()

    u = optimize.minimize(depth, np.zeros(a.shape[1]), jac=slope, hess=precision, method="trust-exact").x
    u = u - np.linalg.solve(precision(u), slope(u))
    return -depth(u) - np.linalg.slogdet(precision(u))[1] / 2


def assert_is_maximum(fitted, loglik, tolerance=1e-6):
    """The solution has the reference's value, and lies within 0.01 standard errors of its maximum."""
    solution, errors = fitted.solution, np.sqrt(np.diag(fitted.covariance()))
    assert solution.converged
    assert not solution.boundary.any()
    assert abs(solution.loglik - loglik(solution.values)) < tolerance
    for step in 0.01 * np.diag(errors):
        assert abs(loglik(solution.values + step) - loglik(solution.values - step)) / 0.02 < 0.01
