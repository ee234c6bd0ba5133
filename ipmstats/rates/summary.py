"""The table of a fitted rate's estimates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from ipmstats.errors import ModelError
from ipmstats.model.regression import DETECTION
from ipmstats.rates.rows import in_words
from ipmstats.results import Block, Result

if TYPE_CHECKING:
    import pandas as pd

    from ipmstats.rates.estimates import FittedEstimate
    from ipmstats.rates.fitted_regression import FittedRegression

_SHOWN_KEYS = ("trials", "weights", "offset", "per", DETECTION)


@dataclass(frozen=True, repr=False, eq=False)
class RateSummary(Result):
    """A rate's estimates, which ``RateFit.summary`` and ``EstimateFit.summary`` give.

    It prints what was fitted, the table of estimates and the rows that were left out. For a regression it also
    prints the measures of fit and any warnings.

    Attributes
    ----------
    table : pandas.DataFrame
        The estimates.

    Examples
    --------
    >>> fit.rates["survival"].summary().table[["estimate", "se"]]
    """

    _heading: tuple[str, ...]
    _table: pd.DataFrame
    _remarks: tuple[str, ...]
    _shown: tuple[pd.DataFrame, ...] = ()  # What is printed in place of the table, if anything.

    @property
    def table(self) -> pd.DataFrame:
        """A copy of the table of estimates.

        For a regression it has a row for each coefficient, SD and correlation, with ``estimate``, ``se``, ``z``,
        ``p``, ``lower`` and ``upper``. A column ``note`` is added if some have no ordinary standard error. For an
        ``estimate`` it has a row for each sum or mean, with its ``value`` and its number of ``rows``.
        The coefficients of smooths are here, though only their effective degrees of freedom are printed.
        """
        return self._table.copy()

    def _blocks(self) -> Sequence[Block]:
        return [*self._heading, *(self._shown or [self._table]), *self._remarks]


def critical_value(level: float) -> float:
    """The z of a two-sided normal interval."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ModelError(f"level: expected a share between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf(0.5 + level / 2)


def wald_table(fit: FittedRegression, level: float) -> pd.DataFrame:
    """Intervals are on the log scale for SDs and on Fisher's z for correlations, and carried back."""
    import pandas as pd
    from scipy.special import ndtr

    regression, count = fit.regression, fit.regression.estimate_count
    notes = np.array(fit.source.record.notes[:count], dtype=object)
    estimate = fit.values[:count].copy()
    with np.errstate(all="ignore"):
        se = np.where(notes == "", np.sqrt(np.diag(fit.covariance)[:count]), np.nan)
        margin = np.outer([-1, 1], critical_value(level) * se)
        bounds = estimate + margin
        for part in regression.random:
            sd, r = estimate[part.sds], estimate[part.correlations]
            bounds[:, part.sds] = sd * np.exp(margin[:, part.sds] / sd)
            bounds[:, part.correlations] = np.tanh(np.arctanh(r) + margin[:, part.correlations] / (1 - r**2))
        z = np.where(np.arange(count) < regression.coefficient_count, estimate / se, np.nan)
    columns = {"estimate": estimate, "se": se, "z": z, "p": 2 * ndtr(-abs(z)), "lower": bounds[0], "upper": bounds[1]}
    table = pd.DataFrame(columns | ({"note": notes} if any(notes) else {}), list(regression.parameter_names[:count]))
    if (detection := fit.detection) is None:
        return table
    table = pd.concat([table, wald_table(detection, level).rename(index=f"{DETECTION}.{{}}".format)])
    if names := list(regression.auxiliary):
        own = slice(-len(names), None)
        notes, estimate = np.array(fit.source.record.notes[own]), fit.values[own]
        se = np.where(notes == "", np.sqrt(np.diag(fit.covariance)[own]), np.nan)
        more = {"estimate": estimate, "se": se} | ({"note": notes} if any(notes) else {})
        more |= {"lower": estimate - critical_value(level) * se, "upper": estimate + critical_value(level) * se}
        table = pd.concat([table, pd.DataFrame(more, names)])
    return table.fillna({"note": ""})


def smooth_table(fit: FittedRegression) -> pd.DataFrame:
    """Each curve's effective degrees of freedom, and the most that its basis allows."""
    import pandas as pd

    curves = fit.regression.curves
    columns = {"edf": np.array(fit.source.record.edf), "at most": [curve.penalties.shape[1] for curve in curves]}
    return pd.DataFrame(columns, index=pd.Index([curve.name for curve in curves], name="smooth"))


def summarise(fit: FittedRegression, level: float) -> RateSummary:
    regression, record = fit.regression, fit.source.record
    spec = regression.spec
    model = [f"{spec.family} family", f"{spec.link} link"]
    model += [f"{name} ~ {spec.formulas[name]}" for name in list(spec.formulas)[1:] if name in spec.content]
    model += [f"{key} = {spec.content[key]}" for key in _SHOWN_KEYS if key in spec.content]
    if spec.truncate is not None:
        model.append(f"truncated to [{spec.truncate[0]:g}, {spec.truncate[1]:g}]")
    heading = (
        f"{fit.name}: {fit.formula} ({', '.join(model)})",
        f"n {fit.n:,}   k {round(fit.k, 2):g}   log-likelihood {fit.loglik:,.2f}   AIC {fit.aic:,.2f}   BIC "
        f"{fit.bic:,.2f}",
    )
    remarks = [f"Maximum likelihood; lower and upper bound a {100 * level:g}% Wald interval."]
    for name, part in list(regression.linear.items())[1:]:
        remarks[0] += f" The {name} coefficients are on the scale of its link"
        if part.design.names == ("Intercept",) and not part.offsets and not spec.formulas[name].random:
            remarks[0] += f": {name} is {regression.family.inverse_link(name, fit.values[part.coefficients])[0]:.6g}"
        remarks[0] += "."
    if spec.groups:
        scalar = [part.parameter for part in regression.random for _ in part.design.names] == ["mu"]
        method = "adaptive quadrature" if scalar and spec.method != "laplace" and record.points else "Laplace's method"
        method += f" with {record.points} points" if record.points > 1 else ""
        sentences = [f"Random effects are integrated out by {method}."]
        for group in spec.groups:
            unset = "average over their effects" if spec.average_groups else "take their effects as 0"
            use = (
                "use their conditional modes" if group in regression.kept else f"{unset} unless they are a latent state"
            )
            sentences.append(f"{group} has {len(record.levels[group]):,} levels; kernels {use}.")
        remarks.append(" ".join(sentences))
    remarks += _on_detection(fit) if regression.detection else []
    table, shown = wald_table(fit, level), []
    if regression.curves:
        remarks.append(
            "Smooths are penalised, and their smoothness is chosen by marginal likelihood. The log-likelihood and AIC "
            "are conditional on the fitted curves, and k counts their effective degrees of freedom (edf)."
        )
        own = [name for curve in regression.curves for name in regression.parameter_names[curve.columns]]
        shown = [each for each in (table.drop(index=own), smooth_table(fit).round(2)) if len(each)]
    if record.dropped:
        remarks.append(f"Rows left out: {in_words(record.dropped)}.")
    return RateSummary(heading, table, (*remarks, *map(str, fit.warnings)), tuple(shown))


def _on_detection(fit: FittedRegression) -> list[str]:
    from scipy.special import expit

    remarks = [
        "The likelihood is Cormack, Jolly and Seber's, given each first sighting, and n is the number of releases. "
        "This is apparent survival: one that leaves for good counts as dead. The coefficients after its own are logits."
    ]
    values = dict(zip(fit.regression.parameter_names, fit.values, strict=True))
    chances = {
        "recovery.first": "a death is found at the next census",
        "recovery.later": "it is found at each later one",
    }
    if fit.regression.detection and fit.regression.detection.linear["mu"].design.names == ("Intercept",):
        chances = {f"{DETECTION}.Intercept": "a living individual is seen"} | chances
    return remarks + [
        f"The chance that {words} is {expit(values[x]):.3f}." for x, words in chances.items() if x in values
    ]


def summarise_estimate(fit: FittedEstimate) -> RateSummary:
    import pandas as pd

    table = pd.DataFrame.from_dict(dict(fit.parts), orient="index", columns=["value", "rows"])
    heading = (f"{fit.name}: {fit.expression} = {fit.value:.6g}", f"n {fit.n:,}")
    remarks = ["Each sum or mean skips the rows in which its own argument is missing."]
    if fit.years:
        table = pd.DataFrame({"value": fit.values}, index=list(fit.years))
        remarks = ["That is over all years. Kernels use each year's own value."]
    remarks += [f"Rows left out: {in_words(fit.dropped)}."] if fit.dropped else []
    return RateSummary(heading, table, tuple(remarks))
