"""A few rows whose counts are far from all the others, which no choice of family mends."""

from __future__ import annotations

import numpy as np
from scipy.special import gammainc

from ipmstats.arrays import Array, level_label
from ipmstats.census.table import TidyTable
from ipmstats.errors import listing, warn
from ipmstats.model.description import Description
from ipmstats.model.document import toml_value
from ipmstats.model.operations import is_missing
from ipmstats.rates.fitted_regression import FittedRegression

_FEW = 5
_APART = 10  # The least of their squared residuals is this many times the greatest of the rest.
_SMALL_EXPOSURE = 0.05  # Of the median.
_TIMES_THE_RATE = 100  # A count is held to this many times the rate of all rows together.
_CHANCE = 0.01  # That any row is as far out.


def warn_of_outlying_counts(model: Description, rate: FittedRegression, squares: Array, *, overdispersed: bool) -> bool:
    """Name any such rows, and say whether there were some. ``squares`` are the squared Pearson residuals."""
    sample, spec = rate.sample_fit.sample, rate.regression.spec
    table, y, exposure = sample.rows.table, sample.problem.response, _exposure(rate)
    if exposure is not None and len(found := _beyond_exposure(y, exposure)):
        problem = "far beyond what the exposure allows"
        usual = f" The median exposure is {np.median(exposure):.3g}."
        beside = [f"with {spec.per or 'an exposure of'} {x:.2g}" for x in exposure[found]]
    elif len(found := _apart_from_the_rest(rate, squares, overdispersed=overdispersed)):
        problem, usual = "far from the fit", ""
        means = np.broadcast_to(rate.regression.family.mean(rate.sample_fit.row_parameters()), len(y))
        beside = [f"where the fit expects {x:.3g}" for x in means[found]]
        problem += f", with {squares[found].sum() / squares.sum():.0%} of all the dispersion"
    else:
        return False
    positions, totals = sample.rows.positions[found], model.census_totals.get(table.name)
    keys = list(dict.fromkeys([*filter(None, [table.time]), *totals.by])) if totals else []
    if keys:
        places = [" and ".join(f"{key} {level_label(table.columns[key][i])}" for key in keys) for i in positions]
        tests = [" and ".join(_equals(key, table.columns[key][i]) for key in keys) for i in positions]
        cause = "A total is too low if few of its individuals were measured at that census."
    else:
        places, tests = [table.place_of(i) for i in positions], [_test_for(rate, table, i) for i in positions]
        cause = "Check for a slip or a code for a missing value. A real count may be kept."
    where = " and ".join([*([f"({spec.where})"] if spec.where else []), *(f"not ({x})" for x in dict.fromkeys(tests))])
    rows = (f"{y[i]:,.6g} in {place}, {words}" for i, place, words in zip(found, places, beside, strict=True))
    one = len(found) == 1
    warn(
        "outlying-counts",
        f"rates.{rate.name}: {len(found):,} of the {len(y):,} counts {'is' if one else 'are'} {problem}: "
        f"{spec.response} is {listing((f'[{x}]' for x in rows), _FEW) if not one else next(rows)}.{usual} {cause} "
        f"So few rows can distort the fit in any family. To leave {'it' if one else 'them'} out, set "
        f"where = {toml_value(where)} in [rates.{rate.name}].",
    )
    return True


def _exposure(rate: FittedRegression) -> Array | None:
    """That of ``per`` or of an offset, where the mean is in proportion to it."""
    sample, spec = rate.sample_fit.sample, rate.regression.spec
    if rate.regression.family.links["mu"] != "log":
        return None
    if spec.per is not None:
        return sample.rows.numbers(spec.per)
    if sample.tangent is None and "mu" in sample.design.offsets:
        return np.broadcast_to(np.exp(sample.design.offsets["mu"]), len(sample.rows))
    return None


def _beyond_exposure(y: Array, exposure: Array) -> Array:
    """The fit is no guide here, since a year effect or a wide family bends to meet such a row."""
    generous = _TIMES_THE_RATE * exposure * y.sum() / exposure.sum()
    unlikely = (y >= 1) & (gammainc(np.maximum(y, 1), generous) < _CHANCE / len(y))
    return np.flatnonzero(unlikely & (exposure < _SMALL_EXPOSURE * np.median(exposure)))


def _apart_from_the_rest(rate: FittedRegression, squares: Array, *, overdispersed: bool) -> Array:
    """The few rows that carry most of the dispersion, if there is too much of it or they are beyond chance."""
    order = np.argsort(-squares)
    for count in range(min(_FEW, len(order) // 5), 0, -1):
        top = order[:count]
        if squares[top[-1]] > _APART * squares[order[count]] and squares[top].sum() > squares.sum() / 2:
            family, y = rate.regression.family, rate.sample_fit.sample.problem.response
            p = rate.sample_fit.row_parameters()
            if overdispersed or np.minimum(family.sf(y - 1, p), family.cdf(y, p))[top].max() < _CHANCE / len(y):
                return top
    return order[:0]


def _test_for(rate: FittedRegression, table: TidyTable, position: int) -> str:
    """A test that picks out one fitted row, from as few of the rate's columns as will do."""
    spec, fitted = rate.regression.spec, rate.sample_fit.sample.rows.positions
    tests, alike = [], np.ones(len(fitted), dtype=bool)
    for name in dict.fromkeys([*sorted(spec.response.names), *filter(None, [table.time]), *sorted(spec.columns)]):
        values = table.columns[name]
        fewer = alike & (values[fitted] == values[position])
        if fewer.sum() < alike.sum() and not is_missing(values[fitted]).any():
            tests.append(_equals(name, values[position]))
            alike = fewer
    return " and ".join(tests)


def _equals(name: str, value: object) -> str:
    column = name if name.replace(".", "_").isidentifier() or name[0] == "`" else f"`{name}`"
    return f"{column} == {repr(value) if isinstance(value, str) else level_label(value)}"
