"""The public ``compare_models``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd

from ipmstats.api.fit import Fit
from ipmstats.api.metrics import MetricLike, checked_metrics
from ipmstats.errors import ModelError
from ipmstats.fitted import candidates
from ipmstats.results import unwrap


def compare_models(
    fits: Mapping[str, Fit], *, metrics: Sequence[MetricLike] | MetricLike = (), seed: int | None = None
) -> pd.DataFrame:
    """Compare whole models by the summed AIC of their regressions.

    Parameters
    ----------
    fits : dict of Fit
        Two or more fits by name. They must describe the same rows.
    metrics : str, callable or list, optional
        Metrics to show beside each.
    seed : int, optional
        The seed of their sequence of years.

    Returns
    -------
    pandas.DataFrame
        A row for each model, best first, with its AIC and Akaike weight.

    Examples
    --------
    >>> simpler = fit.replace(rates={"survival": {"formula": "survived ~ size"}})
    >>> ipm.compare_models({"as written": fit, "simpler": simpler}, metrics="lambda")
    """
    if not isinstance(fits, Mapping) or len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise ModelError('Give two or more fits by name, as in compare_models({"plain": a, "with age": b}).')
    scenarios = {name: unwrap(fit).with_run(seed) for name, fit in fits.items()}
    return candidates.compare_whole(scenarios, {name: checked_metrics(fit, metrics) for name, fit in fits.items()})
