"""Whether a result would be other than it is if the year effects were not shrunk."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable

from ipmstats.analysis.environments.choose import random_year_rates
from ipmstats.analysis.metrics.registry import NamedMetric
from ipmstats.errors import IpmError, collect, largest_change, warn
from ipmstats.fitted.scenario import Scenario

# The metrics that rest on the variance among years, and the difference that matters: in itself, and as a share.
_NOTICEABLE = {
    "lambda_s": (0.005, 0.0),
    "log_lambda_s": (0.005, 0.0),
    "sigma2": (0.002, 0.2),
    "extinction_risk": (0.02, 0.2),
    "viable_population": (1.0, 0.2),
    "forecast": (1.0, 0.2),
    "population_sd": (1.0, 0.1),
    "population_quantile": (1.0, 0.1),
}


def warn_of_shrinkage(scenario: Scenario, metrics: Iterable[object]) -> None:
    fitted = scenario.fitted
    if scenario.draw or fitted.description.environment.joint is not None or not random_year_rates(fitted.vital):
        return
    for metric in metrics:
        if not isinstance(metric, NamedMetric) or metric.name not in _NOTICEABLE:
            continue
        values = []
        with collect(), contextlib.suppress(IpmError):
            both = scenario.demography(), scenario.joint_demography()
            values = [metric.evaluate(each)[metric.label].estimate for each in both]
        least, share = _NOTICEABLE[metric.name]
        if values and abs(values[1] - values[0]) > max(least, share * abs(values[0])):
            warn(
                "shrinkage",
                "Fitted random year effects are shrunk towards 0, and so vary less than real years: "
                f"{metric.label} is {values[0]:.4g} with them, and {values[1]:.4g} with their covariance corrected. "
                "For the second, add "
                'covariance = "joint" to [environment]; to keep the first, add covariance = "modes".',
                effect=largest_change(values[0], values[1:]) if metric.name == "lambda_s" else None,
                effect_on=metric.name,
            )


def warn_of_shrunk_variance(scenario: Scenario) -> None:
    """For a result that is no one metric, such as a forecast."""
    name = "population_sd" if scenario.fitted.dependencies.density_dependent else "sigma2"
    warn_of_shrinkage(scenario, [NamedMetric.parse(name, scenario.fitted.description)])
