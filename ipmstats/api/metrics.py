"""Metrics as users name them, and the public ``Metrics`` that holds their values."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd

from ipmstats.analysis.metrics.registry import NamedMetric
from ipmstats.errors import ModelError, Notice
from ipmstats.fitted.evaluate import AnyMetric, UserMetric, only_value
from ipmstats.fitted.scenario import Scenario
from ipmstats.results import Block, Estimate, Result, unwrap

if TYPE_CHECKING:
    from ipmstats.api.fit import Fit

MetricLike: TypeAlias = "str | Callable[[Fit], object]"


@dataclass(frozen=True, repr=False, eq=False)
class Metrics(Result, Mapping[str, Estimate]):
    """Metrics by name, from ``Fit.evaluate``. It is a mapping of ``Estimate``, and one metric converts to a float.

    Attributes
    ----------
    warnings : tuple of Notice
        The warnings from working them out.

    Examples
    --------
    >>> fit.evaluate("lambda", "lambda_s")["lambda_s"].mc_se
    >>> float(fit.evaluate("lambda"))
    """

    _values: Mapping[str, Estimate]
    warnings: tuple[Notice, ...] = ()

    def __getitem__(self, name: str) -> Estimate:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __float__(self) -> float:
        return only_value(self)

    def summary(self) -> pd.DataFrame:
        """Tabulate the metrics.

        Returns
        -------
        pandas.DataFrame
            A row for each, with its ``estimate`` and, if it was simulated, its Monte Carlo error ``mc_se``.
        """
        rows = [(value.estimate, value.mc_se) for value in self.values()]
        return pd.DataFrame(rows, pd.Index(list(self), name="metric"), ["estimate", "mc_se"], dtype=float)

    def _blocks(self) -> Sequence[Block]:
        return ["Metrics", self.summary().dropna(axis="columns", how="all")]


def checked_metrics(fit: Fit, metrics: Sequence[MetricLike] | MetricLike) -> list[AnyMetric]:
    """Metrics as the layers below take them, with each name checked before any work is done."""
    listed = [metrics] if isinstance(metrics, str) or not isinstance(metrics, Iterable) else metrics
    return [_user_metric(each, type(fit)) if callable(each) else named_metric(unwrap(fit), each) for each in listed]


def named_metric(scenario: Scenario, metric: object) -> NamedMetric:
    if not isinstance(metric, str):
        raise ModelError(f"A metric is a name or a function, not {metric!r}. Pass several as evaluate('a', 'b').")
    return NamedMetric.parse(metric, scenario.fitted.description)


def _user_metric(function: Callable[[Fit], object], as_fit: Callable[[Scenario], Fit]) -> UserMetric:
    """A user's function is given a ``Fit``, of which the layers below know nothing."""
    name = getattr(function, "__name__", "function").replace("<lambda>", "function")
    return UserMetric(name, lambda scenario: function(as_fit(scenario)))
