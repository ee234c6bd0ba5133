"""What one run found: the metrics, their intervals if there are draws, and every warning."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ipmstats.analysis.evolution.results import Ess
from ipmstats.errors import Notice
from ipmstats.fitted.scenario import Scenario
from ipmstats.rates.results import RateFit, public_rates
from ipmstats.results import unwrap
from ipmstats.uncertainty.draw_set import DrawSet
from ipmstats.uncertainty.intervals import Intervals
from ipmstats.version import __version__


@dataclass(frozen=True, eq=False)
class Outcome:
    """table: the metrics. ess: the search and its verdict, if the ESS was asked for."""

    scenario: Scenario
    table: pd.DataFrame
    draws: DrawSet | None
    intervals: Intervals | None
    ess: Ess[Any] | None
    warnings: tuple[Notice, ...]

    def to_json(self) -> dict[str, Any]:
        rates = {}
        for name, rate in public_rates(self.scenario.fitted.rates).items():
            own = rate.parameters.to_dict()
            if isinstance(rate, RateFit):
                rates[name] = {"n": rate.n, "loglik": rate.loglik, "k": rate.k, "aic": rate.aic, "parameters": own}
                rates[name] |= {
                    "formula": rate.formula,
                    "family": rate.family,
                    "se": rate.summary().table["se"].to_dict(),
                }
            else:
                rates[name] = {
                    "n": rate.n,
                    "loglik": None,
                    "k": 1,
                    "aic": None,
                    "parameters": own,
                    "estimate": rate.value,
                }
        metrics: dict[Any, Any] = self.table.fillna({"mc_se": 0.0}).to_dict("index")
        if self.intervals:
            for name, row in self.intervals.overall.to_dict("index").items():
                covers = unwrap(self.intervals).overall.by_metric[str(name)].covers
                overall = {key: row[key] for key in ("se", "lower", "upper", "df")}
                overall |= {"covers": covers, "variance_shares": {source: row[source] for source in covers}}
                known = pd.isna(row["reason"])
                metrics[name] |= {
                    "overall": overall if known else None,
                    "overall_reason": None if known else row["reason"],
                }
        content: dict[str, Any] = {
            "model": self.scenario.fitted.description.name,
            "version": __version__,
            "seed": self.scenario.seed,
            "rates": rates,
            "metrics": metrics,
            "warnings": self.warnings,
        }
        if self.scenario.what_if:
            content["what_if"] = str(self.scenario.what_if)
        if self.draws and self.intervals:
            content["draws"] = {"method": self.draws.method, "n": len(self.draws), "failures": self.intervals.failures}
            content["draws"] |= {key: getattr(self.intervals, key) for key in ("level", "interval", "covers", "fixed")}
            content["draws"] |= {"overall_notes": unwrap(self.intervals).overall.notes}
        if self.ess is not None:
            content["ess"] = {
                key: getattr(self.ess, key) for key in ("verdict", "message", "method", "uninvadable", "attracting")
            }
            content["ess"] |= {"fitted": self.ess.fitted.to_dict()}
        return as_json(content)  # type: ignore[no-any-return]


def as_json(content: Any) -> Any:
    """Plain data. A table becomes a list of rows, and a number that is not finite becomes null."""
    if isinstance(content, pd.DataFrame):
        named = any(name is not None for name in content.index.names)
        return as_json((content.reset_index() if named else content).to_dict("records"))
    if isinstance(content, Notice):
        return {"code": content.code, "message": content.message}
    if isinstance(content, dict):
        return {str(key): as_json(value) for key, value in content.items()}
    if isinstance(content, (list, tuple)):
        return [as_json(item) for item in content]
    content = content.item() if hasattr(content, "item") else content
    return None if content is pd.NA or (isinstance(content, float) and not math.isfinite(content)) else content
