"""Predictions from a fitted rate, with confidence bands."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt

from ipmstats.arrays import Array
from ipmstats.errors import LimitError, ModelError, listing, suggest
from ipmstats.rates.bases import label_groups, level_positions
from ipmstats.rates.summary import critical_value

if TYPE_CHECKING:
    import pandas as pd

    from ipmstats.rates.fitted_regression import FittedRegression

MAX_MODES = 2000
_STEP = 1e-5


def predict(fit: FittedRegression, data: Mapping[str, npt.ArrayLike] | pd.DataFrame, level: float) -> pd.DataFrame:
    """The band is the delta method on the linear predictors, carried back through the family's mean.

    With S their covariance and g the mean's gradient by them, its ends are at eta ± z S g / sqrt(g' S g).
    Where the mean rests on one predictor this is the usual interval on the scale of the link.
    """
    z, place, spec = critical_value(level), f"rates.{fit.name}", fit.regression.spec
    frame = _as_frame(data, place)
    if lacking := sorted(spec.variables - set(frame.columns)):
        raise ModelError(f"{place}: a prediction needs values of {listing(lacking)}. Add them to the data.")
    groups = {g: names for g, names in spec.group_columns.items() if set(names) <= set(frame.columns)}
    for group in groups:
        if len(fit.source.record.levels[group]) > MAX_MODES:
            raise LimitError(
                f"{place}: bands by level are limited to groups of {MAX_MODES:,} levels. Leave {group} out of "
                f"the data, and see its modes with effects('{group}')."
            )
    fit = fit.with_modes(groups)
    regression, family, n = fit.regression, fit.regression.family, len(frame)
    design = regression.design({name: _column_array(frame[name]) for name in spec.variables})
    codes = {}
    for group, names in groups.items():
        labels, inverse = label_groups([_column_array(frame[name]) for name in names])
        positions = level_positions(labels, regression.kept[group])
        if (positions < 0).any():
            label = labels[int(np.argmin(positions))]
            raise ModelError(
                f"{place}: {group} {label} was not fitted. Leave {group} out of the data for an effect of 0. "
                f"{suggest(label, regression.kept[group], 'levels')}",
                code="unfitted-level",
            )
        codes[group] = positions[inverse]

    def predictors(values: Array) -> Array:
        effects = {group: regression.effects(values, group)[codes[group]] for group in groups}
        return np.array([np.broadcast_to(x, n) for x in regression.linear_predictors(design, values, effects).values()])

    def parameters(eta: Array) -> dict[str, Array]:
        return regression.parameters(design, dict(zip(regression.linear, eta, strict=True)))

    def mean(eta: Array) -> Array:
        return family.mean(parameters(eta))

    with np.errstate(all="ignore"):
        eta = predictors(fit.values)
        free = np.flatnonzero(np.isfinite(fit.values) & (np.diag(fit.covariance) != 0))
        by_values = np.zeros((*eta.shape, len(free)))
        for j, position in enumerate(free):
            step = _STEP * (np.arange(len(fit.values)) == position)
            by_values[..., j] = (predictors(fit.values + step) - predictors(fit.values - step)) / (2 * _STEP)
        covariance = np.einsum("inp,jnp->ijn", by_values @ fit.covariance[np.ix_(free, free)], by_values)
        gradient = np.array([mean(eta + s[:, None]) - mean(eta - s[:, None]) for s in _STEP * np.eye(len(eta))])
        gradient[0] += ~gradient.any(axis=0)  # Where the mean has rounded to its limit.
        shift = np.einsum("ijn,jn->in", covariance, gradient)
        spread = np.sqrt((gradient * shift).sum(axis=0))
        shift = np.where(spread == 0, 0.0, z * shift / spread)
        ends = mean(eta - shift), mean(eta + shift)
        outcomes = [family.quantile(np.full(n, q), parameters(eta)) for q in (0.5 - level / 2, 0.5 + level / 2)]
        return frame.assign(
            mean=mean(eta),
            lower=np.minimum(*ends),
            upper=np.maximum(*ends),
            outcome_lower=outcomes[0],
            outcome_upper=outcomes[1],
        )


def _as_frame(data: Mapping[str, npt.ArrayLike] | pd.DataFrame, place: str) -> pd.DataFrame:
    import pandas as pd

    if isinstance(data, pd.DataFrame):
        return data
    try:
        single = all(np.ndim(x) == 0 for x in data.values())
        return pd.DataFrame(dict(data), index=[0] if single else None)
    except (AttributeError, ValueError):
        raise ModelError(
            f"{place}: give a DataFrame, or a dict of single values and lists of one length, "
            'as in {"size": [1, 2, 3], "year": 2003}.'
        ) from None


def _column_array(column: pd.Series) -> Array:
    from pandas.api.types import is_numeric_dtype

    if is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    try:  # Such as categories that are numbers.
        if not any(isinstance(x, str) for x in column):
            return column.astype(float).to_numpy()
    except (TypeError, ValueError):
        pass
    return column.to_numpy(dtype=object, na_value=None)
