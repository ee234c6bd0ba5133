"""Intervals and tests for a fitted rate."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, FitError
from ipmstats.model.formula import Term, term_label
from ipmstats.rates.engine import mle
from ipmstats.rates.engine.problem import Predictor, Solution
from ipmstats.rates.jacobian import same_observations
from ipmstats.rates.summary import wald_table

if TYPE_CHECKING:
    import pandas as pd

    from ipmstats.rates.fitted_regression import FittedRegression

# Families that are another one with a parameter held, or at a limit.
_NESTED_IN = {
    "poisson": ("negative_binomial", "zero_inflated_poisson", "zero_inflated_negative_binomial"),
    "negative_binomial": ("zero_inflated_negative_binomial",),
    "zero_inflated_poisson": ("zero_inflated_negative_binomial",),
    "zero_truncated_poisson": ("zero_truncated_negative_binomial",),
    "normal": ("student_t", "sinh_arcsinh", "johnson_su", "skew_t"),
    "student_t": ("skew_t",),
    "binomial": ("beta_binomial",),
}


def intervals(fit: FittedRegression, level: float) -> pd.DataFrame:
    table = wald_table(fit, level)[["estimate", "lower", "upper"]].assign(method="wald")
    for part in fit.regression.random if not (fit.regression.random and fit.sample_fit.is_joint) else ():
        for position in range(part.sds.start, part.sds.stop):
            bounds = fit.sample_fit.engine.profile_interval(position, level)
            table.loc[table.index[position], ["lower", "upper", "method"]] = [*bounds, "profile"]
    return table


def require_own_likelihood(*fits: FittedRegression) -> None:
    for fit in (fit for fit in fits if fit.sample_fit.is_joint):
        raise AnalysisError(
            f"rates.{fit.name}: this needs a likelihood of the rate's own, and it is fitted together with detection. "
            "Use summary(), or compare candidates by AIC."
        )


def likelihood_ratio(first: FittedRegression, second: FittedRegression) -> pd.Series:
    """2 (l1 - l0) against chi-square on the difference in k, which is conservative for a variance at 0."""
    import pandas as pd
    from scipy.special import chdtrc

    place = f"rates.{first.name}"
    require_own_likelihood(first, second)
    for fit in (first, second):
        _require_no_smooths(fit, "the likelihood ratio has no known distribution. Compare the fits by AIC")
    small, large = sorted((first, second), key=lambda fit: fit.k)
    a, b = small.sample_fit.sample, large.sample_fit.sample
    if not (same_observations(a, b) and np.array_equal(a.problem.response, b.problem.response)):
        raise AnalysisError(
            f"{place}: the two fits differ in their rows ({small.n:,} and {large.n:,}), weights or response. "
            "Give both the same 'where' and left side, or compare them as candidates."
        )
    if small.k == large.k or not _is_nested(small, large):
        raise AnalysisError(
            f"{place}: neither fit is a special case of the other, so the likelihood ratio has no known "
            "distribution. Compare them by AIC."
        )
    statistic, df = max(2 * (large.loglik - small.loglik), 0.0), large.k - small.k
    return pd.Series({"chi_square": statistic, "df": df, "p": chdtrc(df, statistic)}, name=first.name)


def _require_no_smooths(fit: FittedRegression, problem: str) -> None:
    if curves := fit.regression.curves:
        raise AnalysisError(f"rates.{fit.name}: the data chose the smoothness of {curves[0].name}, so {problem}.")


def _is_nested(small: FittedRegression, large: FittedRegression) -> bool:
    """Whether the small model is a special case of the large one."""
    inner, outer = small.regression.spec, large.regression.spec
    if outer.family not in (inner.family, *_NESTED_IN.get(inner.family, ())):
        return False
    if (inner.link, inner.truncate) != (outer.link, outer.truncate):
        return False
    if not all(
        set(small.regression.effect_terms(group)) <= set(large.regression.effect_terms(group)) for group in inner.groups
    ):
        return False
    correlations = [sum(math.comb(len(x.terms), 2) for x in fit.regression.random) for fit in (small, large)]
    if correlations[0] > correlations[1]:
        return False
    wide = dict(zip(outer.formulas, large.sample_fit.sample.problem.predictors, strict=True))
    for name, narrow in zip(inner.formulas, small.sample_fit.sample.problem.predictors, strict=True):
        if narrow.by_mu is not None and wide[name].by_mu is None:
            return False
        (free, offset), (wide_free, wide_offset) = _free_design_and_offset(narrow), _free_design_and_offset(wide[name])
        targets = np.column_stack([free, offset - wide_offset])
        basis = wide_free / np.maximum(np.linalg.norm(wide_free, axis=0), 1e-300)
        residual = targets - basis @ np.linalg.lstsq(basis, targets)[0]
        if (np.linalg.norm(residual, axis=0) > 1e-7 * np.linalg.norm(targets, axis=0)).any():
            return False
    return True


def _free_design_and_offset(predictor: Predictor) -> tuple[Array, Array]:
    """The columns that are estimated, and what the fixed coefficients and the offset add."""
    held = list(predictor.fixed)
    offset = predictor.design[:, held] @ np.array(list(predictor.fixed.values()))
    return np.delete(predictor.design, held, axis=1), offset + (0 if predictor.offset is None else predictor.offset)


def _is_least_squares(fit: FittedRegression) -> bool:
    spec = fit.regression.spec
    if spec.family not in ("normal", "lognormal") or spec.link != "identity" or spec.truncate or spec.groups:
        return False
    sigma = fit.sample_fit.sample.problem.predictors[1]
    return spec.formulas["sigma"].terms == ((),) and not sigma.fixed and sigma.offset is None


def sequential_tests(fit: FittedRegression) -> pd.DataFrame:
    """Terms enter as in R's anova. F is over the residual mean square of the full model."""
    import pandas as pd
    from scipy.special import chdtrc, fdtrc

    _require_no_smooths(fit, "these tests do not hold. Compare its submodels by AIC, with submodels=True")
    require_own_likelihood(fit)
    problem, full = fit.sample_fit.sample.problem, fit.sample_fit.engine.solution
    mean, column_terms = problem.predictors[0], fit.regression.linear["mu"].design.terms
    terms = [term for term in dict.fromkeys(column_terms) if term]

    def without(later: list[Term]) -> Solution:
        zeros = {column: 0.0 for column, term in enumerate(column_terms) if term in later}
        predictors = (replace(mean, fixed=zeros | dict(mean.fixed)), *problem.predictors[1:])
        solution = mle.fit(replace(problem, predictors=predictors)).solution
        if not solution.converged:
            raise FitError(
                f"rates.{fit.name}: the fit without {term_label(later[0])} did not converge, so the terms "
                "cannot be tested in turn. Compare chosen candidates instead.",
                code="no-convergence",
            )
        return solution

    steps = [*(without(terms[first:]) for first in range(len(terms))), full]
    df, loglik = np.diff([step.k for step in steps]), np.array([step.loglik for step in steps])
    tested = np.where(df > 0, df, math.nan)
    if _is_least_squares(fit):
        size = fit.source.record.size
        squares = np.exp(2 * (full.loglik - loglik) / size)  # Residual sums of squares, over the full model's.
        residual_df = size - (full.k - 1)
        statistic = -np.diff(squares) / tested * residual_df
        columns = {"df": df, "residual_df": residual_df, "F": statistic, "p": fdtrc(tested, residual_df, statistic)}
    else:
        statistic = np.maximum(2 * np.diff(loglik), 0)
        columns = {"df": df, "chi_square": statistic, "p": chdtrc(tested, statistic)}
    return pd.DataFrame(columns, index=pd.Index(map(term_label, terms), name="term"))


def to_statsmodels(fit: FittedRegression) -> Any:
    require_own_likelihood(fit)
    spec, problem = fit.regression.spec, fit.sample_fit.sample.problem
    _require_no_smooths(fit, "statsmodels has no such fit. Use summary() instead")
    least_squares = spec.family == "normal" and _is_least_squares(fit)
    glm = spec.family in ("bernoulli", "binomial", "poisson") and not (spec.groups or spec.truncate)
    if fit.sample_fit.sample.tangent is not None:
        raise AnalysisError(f"rates.{fit.name}: statsmodels has no model for uneven intervals. Use summary() instead.")
    if not (least_squares or glm):
        raise AnalysisError(
            f"rates.{fit.name}: statsmodels fits the same model only for bernoulli, binomial, poisson and "
            "constant-variance normal rates with no random effects or truncation. Use summary() instead."
        )
    import pandas as pd
    import statsmodels.api as sm

    mean = problem.predictors[0]
    free, offset = _free_design_and_offset(mean)
    names = [name for j, name in enumerate(fit.regression.linear["mu"].design.names) if j not in mean.fixed]
    design, y = pd.DataFrame(free, columns=names), pd.Series(problem.response, name=str(spec.response))
    if least_squares and problem.weights is None:
        return sm.OLS(y - offset, design).fit()
    links = sm.families.links
    chances = {"logit": links.Logit, "probit": links.Probit, "cloglog": links.CLogLog}
    link = (chances | {"log": links.Log, "identity": links.Identity})[spec.link]()
    family = {"normal": sm.families.Gaussian, "poisson": sm.families.Poisson}.get(spec.family, sm.families.Binomial)
    if spec.family == "binomial":
        y = pd.DataFrame({y.name: y, "failures": problem.known["trials"] - y})
    return sm.GLM(y, design, family(link), offset=offset, freq_weights=problem.weights).fit(tol=1e-10)
