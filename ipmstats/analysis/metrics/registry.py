"""The named metrics: finding one by its name, and the user's own from ``[metrics]``."""

from __future__ import annotations

import ast
import functools
import inspect
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ipmstats.analysis.demography import Demography
from ipmstats.analysis.metrics import Metric
from ipmstats.errors import AnalysisError, ModelError, collect, repeat, suggest
from ipmstats.model.description import Description
from ipmstats.results import Estimate

_NAME = re.compile(r"""(?P<name>[^.(]+)(?:\((?P<options>(?:"[^"]*"|'[^']*'|[^()"'])*)\))?(?:\.(?P<part>.+))?""")


@functools.cache
def built_in() -> dict[str, Metric]:
    from ipmstats.analysis.metrics import deterministic, evolution, headline, stochastic

    return {**headline.METRICS, **deterministic.METRICS, **stochastic.METRICS, **evolution.METRICS}


@dataclass(frozen=True)
class NamedMetric:
    """A metric as the user names it: ``lambda``, ``elasticity.births`` or ``name(option=1)``."""

    label: str
    name: str
    options: Mapping[str, object]
    part: str | None

    @classmethod
    def parse(cls, text: str, model: Description) -> NamedMetric:
        if text in model.metrics:
            if text in built_in():
                raise ModelError(f"metrics.{text}: the package has a metric of this name. Choose another.")
            return cls(text, text, {}, None)
        match = _NAME.fullmatch(text.strip())
        if match is None or match["name"] not in built_in():
            known = [*built_in(), *model.metrics]
            raise ModelError(f"There is no metric '{text}'. {suggest(text, known, 'metrics', most=len(known))}")
        options = _options(text, match["options"] or "")
        signature = inspect.signature(built_in()[match["name"]])
        try:
            signature.bind(None, **options)
        except TypeError as error:
            allowed = ", ".join(f"{option}=..." for option in list(signature.parameters)[1:])
            raise ModelError(
                f"Metric '{text}': {error}. Write it as {match['name']}{f'({allowed})' if allowed else ''}."
            ) from None
        label = match.string[: match.start("part") - 1] if match["part"] else match.string
        return cls(label, match["name"], options, match["part"])

    def evaluate(self, demography: Demography) -> dict[str, Estimate]:
        if self.name in demography.structure.description.metrics:
            return {self.label: _own_metric(demography, self.name)}
        key = ("metric", self.name, repr(self.options))
        if key not in demography.memo:
            with collect() as notices:
                demography.memo[key] = built_in()[self.name](demography, **self.options), notices
        result, notices = demography.memo[key]
        repeat(notices)
        parts = {None: result} if isinstance(result, Estimate) else result
        if self.part is not None:
            if self.part not in parts:
                raise ModelError(
                    f"Metric '{self.label}' has no part '{self.part}'. "
                    f"{suggest(self.part, filter(None, parts), 'parts')}"
                )
            parts = {self.part: parts[self.part]}
        return {self.label if part is None else f"{self.label}.{part}": value for part, value in parts.items()}


def _options(text: str, options: str) -> dict[str, object]:
    try:
        # Python would read the year type 2014_1 as the number 20141.
        labelled = re.sub(r"\b(year\s*=\s*)(\d+_\w+)(?=\s*(,|$))", r"\1'\2'", options)
        call = ast.parse(f"f({labelled})", mode="eval").body
        if isinstance(call, ast.Call) and not call.args and all(keyword.arg for keyword in call.keywords):
            return {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        pass
    raise ModelError(f"Metric '{text}': write its options as name=value, with numbers or text in quotes.")


def default_metrics(demography: Demography, *, for_draws: bool = False) -> list[str]:
    """The quick metrics that apply to a model. A stochastic elasticity would double the cost of each draw."""
    varies = demography.environment.varies
    names = ["population"] if demography.density_dependent else ["lambda", *["lambda_s"] * varies, "R0"]
    names += [] if varies and for_draws else ["elasticity"]
    return [*names, *demography.structure.description.metrics]


def _own_metric(demography: Demography, name: str) -> Estimate:
    """An expression of the totals' long-run means, with its Monte Carlo error by the delta method."""
    structure = demography.structure
    model, expression = structure.description, structure.description.metrics[name]
    values = {p: demography.parameters[structure.vital.layout.positions[p]] for p in model.parameters}
    values |= {total: mean.estimate for total, mean in demography.total_means().items()}
    estimate = float(expression.evaluate(values))
    if not np.isfinite(estimate):
        raise AnalysisError(f"metrics.{name}: {expression} is {estimate}. Is a total 0?", code="undefined")
    if demography.constant:
        return Estimate(estimate)
    slopes = []
    for total in model.totals:
        h = 1e-6 * abs(values[total]) or 1e-12
        slopes.append((float(expression.evaluate(values | {total: values[total] + h})) - estimate) / h)
    return Estimate(estimate, demography.years.mean(demography.total_series @ np.array(slopes)).mc_se)
