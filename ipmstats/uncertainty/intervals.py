"""Intervals, probabilities and contrasts from the values of metrics in each draw."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, ModelError, Notice, listing, suggest
from ipmstats.model.keys import as_number
from ipmstats.results import Block, Plottable, unwrap
from ipmstats.uncertainty.batches import tally
from ipmstats.uncertainty.metric_draws import DELTA, MetricDraws, contrasted
from ipmstats.uncertainty.overall.omissions import PLOTS, SOURCES
from ipmstats.uncertainty.overall.words import advice, main_metric

KINDS = {"percentile": "percentile", "bc": "bias-corrected", "bca": "BCa"}
_FEWEST_IN_TAIL = 2


def check_level(level: object) -> float:
    if not 0 < (number := as_number(level, "level")) < 1:
        raise ModelError(f"level: must be between 0 and 1, as in 0.95, not {number:g}.")
    return number


def draws_needed(level: float) -> int:
    return round(2 * _FEWEST_IN_TAIL / (1 - level)) - 1


def limits(values: Array, estimate: float, level: float, kind: str, jackknife: Array | None = None) -> Array:
    """The quantiles of the draws at Phi(z0 + (z0 + z) / (1 - a (z0 + z))), for the two normal quantiles z.

    z0 = 0 and a = 0 give the percentile interval. The bias z0 is the normal score of the share of draws below the
    estimate. The acceleration is a = sum(d^3) / (6 sum(d^2)^1.5), with d the jackknife's mean less each value.
    """
    z = ndtri([(1 - level) / 2, (1 + level) / 2])
    if kind != "percentile":
        if not math.isfinite(estimate):
            return np.full(2, np.nan)
        half = 0.5 / len(values)
        bias = ndtri(np.clip(np.mean(values < estimate) + np.mean(values == estimate) / 2, half, 1 - half))
        acceleration = 0.0
        if jackknife is not None:
            if len(jackknife := jackknife[np.isfinite(jackknife)]) < 2:
                return np.full(2, np.nan)
            d = jackknife.mean() - jackknife
            acceleration = (d**3).sum() / (6 * (d @ d) ** 1.5) if (d @ d) ** 1.5 > 0 else 0.0
        z = bias + (bias + z) / np.maximum(1 - acceleration * (bias + z), 1e-12)
    return np.quantile(values, ndtr(z), method="weibull")


@dataclass(frozen=True, repr=False, eq=False)
class Intervals(Plottable):
    """Metrics with their uncertainty, from ``Draws.evaluate`` or ``Fit.delta_method``.

    Attributes
    ----------
    method : str
        The source of the draws, or "delta".
    level : float
        The confidence level.
    interval : str
        "percentile", "bc" or "bca"; under the delta method, "normal".
    covers : str
        Which uncertainty the intervals of ``summary`` cover, in words.
    fixed : tuple of str
        The parameters that have no uncertainty here.
    warnings : tuple of Notice
        The warnings of the draws and of the metrics.

    Examples
    --------
    >>> result = draws.evaluate("lambda_s")
    >>> result.overall
    >>> result.probability("lambda_s", below=1, overall=True)
    >>> result.summary()
    """

    method: str
    level: float
    interval: str
    covers: str
    fixed: tuple[str, ...]
    warnings: tuple[Notice, ...]
    _draws: MetricDraws

    def _unwrap(self) -> MetricDraws:
        return self._draws

    @property
    def overall(self) -> pd.DataFrame:
        """The intervals that cover which years were observed as well as which individuals, and plots where they apply.

        A row for each metric has its ``estimate``, ``se``, ``lower``, ``upper`` and degrees of freedom ``df``; the
        share of the variance that is due to ``individuals``, ``years`` and ``plots``; and, where these are NaN, the
        ``reason``.
        """
        rows = {}
        for name, overall in self._draws.overall.by_metric.items():
            rows[name] = row = dict[str, object](estimate=overall.estimate, reason=overall.reason)
            if overall.reason is None:
                variances, inner = overall.variances(), self._with_years_fixed(name)
                total = sum(variances.values())
                row |= {source: variance / total if total else math.nan for source, variance in variances.items()}
                row["lower"], row["upper"] = overall.limits(self.level, None if inner is None else inner[1:])
                row |= {"se": max(math.sqrt(total), 0.0 if inner is None else inner[0]), "df": overall.spread.df}
        numbers = ["estimate", "se", "lower", "upper", "df", *SOURCES]
        table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="metric"), [*numbers, "reason"])
        return table.astype(dict.fromkeys(numbers, float))

    def _with_years_fixed(self, metric: str) -> Array | None:
        """The draws' standard error and limits, if they hold the years fixed and are enough to go by."""
        column = self._draws.column(metric)
        enough = self.method == DELTA or np.isfinite(self._draws.values[:, column]).sum() >= draws_needed(self.level)
        if self._draws.covers_years or not enough:
            return None
        spread = np.array(self._spread(column, self._draws.estimates[metric].estimate))
        return spread if np.isfinite(spread).all() else None

    def summary(self) -> pd.DataFrame:
        """Tabulate the intervals from the draws, which hold the observed years fixed unless those were resampled.

        Returns
        -------
        pandas.DataFrame
            A row for each metric: its ``estimate``, the Monte Carlo error ``mc_se``, the standard error ``se``,
            and the limits ``lower`` and ``upper``.
        """
        estimates = self._draws.estimates
        rows = [(x.estimate, x.mc_se, *self._spread(j, x.estimate)) for j, x in enumerate(estimates.values())]
        columns = ["estimate", "mc_se", "se", "lower", "upper"]
        return pd.DataFrame(rows, pd.Index(list(estimates), name="metric"), columns, dtype=float)

    @property
    def values(self) -> pd.DataFrame:
        """Each metric in each draw, NaN where it failed. The delta method has no draws."""
        values = self._draws.values[: 0 if self.method == DELTA else None]
        names = pd.Index(list(self._draws.estimates), name="metric")
        return pd.DataFrame(values, pd.RangeIndex(len(values), name="draw"), names, copy=True)

    @property
    def failures(self) -> pd.DataFrame:
        """The number of draws in which each metric failed, by cause, with the first one's message."""
        return tally(self._draws.failures, "metric")

    def probability(
        self, metric: str, *, below: float | None = None, above: float | None = None, overall: bool = False
    ) -> float:
        """Give the share of draws in which a metric is below a value, above one, or between two.

        Parameters
        ----------
        metric : str
            One of the metrics that were evaluated.
        below, above : float, optional
            The limits. Give at least one.
        overall : bool, default False
            Allow for which years were observed too, as the ``overall`` interval does.

        Returns
        -------
        float
            The share of the draws that did not fail. The delta method takes it from a normal distribution. The
            overall form is a confidence: it is 0.025 below the lower limit of a 95% overall interval.
        """
        if below is None and above is None:
            raise ModelError("probability: say of what, as in below=1 or above=0.")
        high = math.inf if below is None else as_number(below, "below")
        low = -math.inf if above is None else as_number(above, "above")
        if low >= high:
            raise ModelError(f"probability: nothing is above {low:g} and below {high:g}. Swap them.")
        if not overall:
            return self._share_between(metric, low, high)
        has_inner, wide = self._with_years_fixed(metric) is not None, self._draws.overall.by_metric[metric]
        if wide.reason is not None:
            raise AnalysisError(f"{metric} has no overall interval. {wide.reason}", code="no-overall")
        ends = [wide.below(x, self._share_between(metric, -math.inf, x) if has_inner else None) for x in (low, high)]
        return max(ends[1] - ends[0], 0.0)

    def _share_between(self, metric: str, low: float, high: float) -> float:
        values = self._draws.values[:, self._draws.column(metric)]
        if self.method == DELTA:
            estimate, se = self._draws.estimates[metric].estimate, float(np.linalg.norm(values))
            return float(ndtr((high - estimate) / se) - ndtr((low - estimate) / se) if se else low < estimate < high)
        if not len(values := values[np.isfinite(values)]):
            raise AnalysisError(f"{metric} failed in every draw. See .failures.")
        return float(np.mean((low < values) & (values < high)))

    def band(self, name: str, *, overall: bool = False) -> pd.DataFrame:
        """Summarise a metric that has parts, such as a curve, on its own index.

        Parameters
        ----------
        name : str
            The metric, or the name of the function that gave it.
        overall : bool, default False
            Give the rows of ``overall``, and not those of ``summary``.

        Returns
        -------
        pandas.DataFrame
            A row for each part. The limits are pointwise.
        """
        parts = [key for key in self._draws.estimates if key.startswith(f"{name}.")]
        if not parts:
            known = dict.fromkeys(key.partition(".")[0] for key in self._draws.estimates if "." in key)
            raise ModelError(f"There is no metric '{name}' with parts. {suggest(name, known)}")
        index = self._draws.indexes.get(name, pd.Index([key.removeprefix(f"{name}.") for key in parts], name=name))
        return (self.overall if overall else self.summary()).loc[parts].set_axis(index)

    def contrast(
        self,
        first: str,
        second: str | None = None,
        *,
        other: Intervals | None = None,
        ratio: bool = False,
        paired: bool = True,
    ) -> Intervals:
        """Take the difference or the ratio of two metrics, draw by draw.

        Parameters
        ----------
        first : str
            A metric of this result.
        second : str, optional
            The metric to subtract or divide by. With ``other`` it is by default the same as ``first``.
        other : Intervals, optional
            The result that has ``second``, such as that of a what-if or of another model.
        ratio : bool, default False
            Divide, and do not subtract.
        paired : bool, default True
            Pass False if the two results rest on independent data.

        Returns
        -------
        Intervals
            With one metric, called "contrast".

        Examples
        --------
        >>> harvested = draws.replace(scale={"survival": 0.9}).evaluate("lambda_s")
        >>> harvested.contrast("lambda_s", other=draws.evaluate("lambda_s"))
        """
        if other is None and (second is None or not paired):
            raise ModelError("contrast: name two metrics, or give other=... to compare with another result.")
        second, theirs = second or first, self if other is None else other
        if not isinstance(theirs, Intervals):
            raise ModelError("other: expected intervals, such as draws.evaluate(...) gives.")
        draws = contrasted(
            self._draws, first, unwrap(theirs), second, (self.method, theirs.method), ratio=ratio, paired=paired
        )
        return replace(
            self,
            interval="bc" if self.interval == "bca" and draws.jackknife is None else self.interval,
            covers=f"The contrast is {first} {'/' if ratio else '-'} {second}"
            f"{'' if other is None else ' of the other result'}, {'paired' if paired else 'unpaired'}. {self.covers}",
            warnings=tuple(dict.fromkeys([*self.warnings, *theirs.warnings])),
            _draws=draws,
        )

    def _spread(self, column: int, estimate: float) -> tuple[float, ...]:
        values = self._draws.values[:, column]
        if self.method == DELTA:
            se, z = float(np.linalg.norm(values)), ndtri((1 + self.level) / 2)
            return se, estimate - z * se, estimate + z * se
        if len(values := values[np.isfinite(values)]) < 2:
            return math.nan, math.nan, math.nan
        jackknife = None if self._draws.jackknife is None else self._draws.jackknife[:, column]
        return float(values.std(ddof=1)), *limits(values, estimate, self.level, self.interval, jackknife)

    def _blocks(self) -> Sequence[Block]:
        overall, own = (
            overall_blocks(self),
            [draws_title(self), self.summary().dropna(axis="columns", how="all"), self.covers],
        )
        blocks: list[Block] = [*overall, *own] if len(overall) > 1 else [*own, *overall]
        if self.fixed:
            blocks.append(f"Held fixed: {listing(self.fixed)}.")
        if self._draws.failures:
            blocks += ["Draws that failed:", self.failures.drop(columns="message").set_index("metric")]
        return [*blocks, *(f"Warning {notice}" for notice in self.warnings)]


def draws_title(result: Intervals) -> str:
    source = "the delta method" if result.method == DELTA else f"{len(result.values):,} {result.method} draws"
    scope = "with years resampled" if unwrap(result).covers_years else "for the observed years only"
    scope += "; the estimate is by maximum likelihood" * (result.method == "posterior")
    return f"{100 * result.level:g}% {KINDS.get(result.interval, result.interval)} intervals from {source}, {scope}"


def overall_blocks(result: Intervals) -> list[Block]:
    """A title, a table and what it means; or one sentence, if no metric has an overall interval."""
    table, overall = result.overall, unwrap(result).overall
    known, reasons = table[table["reason"].isna()], table["reason"].dropna()
    if known.empty:
        return [f"There is no overall interval, which would cover other years. {' '.join(dict.fromkeys(reasons))}"]
    main = overall.by_metric[name := main_metric(known.index)]
    others = "plots and individuals were sampled" if PLOTS in main.covers else "individuals were sampled"
    others += ". They are confidence intervals, not credible intervals" * (result.method == "posterior")
    return [
        f"{100 * result.level:g}% overall intervals, for the long run: they allow for which years, and which {others}",
        known[["estimate", "se", "lower", "upper"]],
        " ".join(filter(None, [advice(name, main, result.level), *overall.notes])),
        *(
            f"{listing(names.index, 4)}: no overall interval. {why}"
            for why, names in reasons.groupby(reasons, sort=False)
        ),
    ]
