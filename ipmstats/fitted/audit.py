"""The audit of a fit's data and model, which ``ipmstats check`` prints."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.analysis.eviction import report_eviction
from ipmstats.arrays import Array, level_label
from ipmstats.census.parts import own_rows
from ipmstats.census.table import TidyTable
from ipmstats.errors import AnalysisError, Notice, collect, listing, repeat, warn
from ipmstats.fitted.convergence import convergence, mesh_table
from ipmstats.fitted.hindcast.run import hindcast, in_brief
from ipmstats.fitted.model import FittedModel
from ipmstats.fitted.scenario import Scenario
from ipmstats.model.smooths import is_smooth
from ipmstats.rates.bases import label_levels
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.rates.regression import Regression
from ipmstats.rates.results import RateFit
from ipmstats.rates.rows import filtered_rows, in_words
from ipmstats.rates.sample_fit import SampleFit
from ipmstats.results import Block, Result

_OUTLYING = 4.0  # A quantile residual this large comes up once in 16,000 rows.
_THIN = 20
_EXTRAPOLATED = 0.05
_SHORT_RUN = 500
_SHOWN = 15

_TITLES = {
    "counts": "What became of the rows:",
    "statuses": "Status codes:",
    "rates": "The rows that each rate uses:",
    "findings": "Odd rows:",
    "outliers": f"Outlying growth (a quantile residual beyond {_OUTLYING:g}):",
    "years": "Rows in each year:",
    "mesh": "The mesh:",
    "eviction": "Shares that fall off the mesh, at the stable structure and from the worst size:",
    "convergence": "What a finer or wider mesh changes:",
    "extrapolation": "Shares of the stable population beyond the range that each rate was fitted on:",
    "hindcast": "The hindcast: each census put through its year's kernel, beside the next census:",
}


@dataclass(frozen=True, repr=False, eq=False)
class Audit(Result):
    """The audit of a fit's data and model, which ``Fit.check`` gives. A table with nothing to show is empty.

    Attributes
    ----------
    counts : pandas.DataFrame
        What became of the rows of each file.
    statuses : pandas.DataFrame
        Each status code, and how it was taken.
    rates : pandas.DataFrame
        The rows that each rate uses, and why others were left out.
    findings : pandas.DataFrame
        Each odd row, with its problem and id.
    outliers : pandas.DataFrame
        Rows whose growth lies far from the fit.
    years : pandas.DataFrame
        The number of rows that each rate has in each year.
    mesh : pandas.DataFrame
        As ``Fit.mesh``.
    eviction : pandas.DataFrame
        The shares that fall off the mesh.
    convergence : pandas.DataFrame
        As ``Fit.convergence``.
    extrapolation : pandas.DataFrame
        The shares of the stable population beyond the range that each rate was fitted on.
    hindcast : pandas.DataFrame
        Each census put through its year's kernel, beside the next census: a row for each part over "all" years, and
        one for each year. ``lambda_change`` and ``sigma2_change`` are what closing the gap would do.
    warnings : tuple of Notice
        Every warning of the fit and of the audit.
    """

    counts: pd.DataFrame
    statuses: pd.DataFrame
    rates: pd.DataFrame
    findings: pd.DataFrame
    outliers: pd.DataFrame
    years: pd.DataFrame
    mesh: pd.DataFrame
    eviction: pd.DataFrame
    convergence: pd.DataFrame
    extrapolation: pd.DataFrame
    hindcast: pd.DataFrame
    warnings: tuple[Notice, ...]

    def _blocks(self) -> Sequence[Block]:
        blocks: list[Block] = ["Audit"]
        for name, title, table in audit_tables(self):
            long = name == "outliers" and len(table) > _SHOWN
            if name == "findings" and len(table):
                blocks += [
                    title,
                    *(_in_brief(key[0], key[1], rows) for key, rows in table.groupby(["table", "problem"], sort=False)),
                ]
            elif name == "hindcast" and len(table):
                blocks += [title, *in_brief(table)]
            elif len(table):
                blocks += [title, table.head(_SHOWN) if long else table]
            if long:
                blocks.append(f"... and {len(table) - _SHOWN:,} more. All are in --json, and in fit.check().{name}.")
        return blocks


def audit_tables(result: Audit) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """Each table with its name and title."""
    return ((name, title, getattr(result, name)) for name, title in _TITLES.items())


def _in_brief(table: str, problem: str, rows: pd.DataFrame) -> str:
    places = dict.fromkeys(
        f"{row} (id {label})" if label else str(row) for label, row in zip(rows["id"], rows["row"], strict=True)
    )
    return f"{table}: {problem}. Rows {listing(places, _SHOWN)}."


def audit(scenario: Scenario) -> Audit:
    fitted = scenario.fitted
    tables = fitted.census.tables.values() if fitted.census else ()
    with collect(forward=True) as notices:
        repeat(fitted.warnings)
        if unused := [name for name in fitted.description.rates if name not in fitted.vital.dependencies.used]:
            warn("unused-rate", f"No path or total uses {listing(unused)}. Is a factor missing from a path's rate?")
        years, outliers = _rows_by_year(fitted), _outliers(fitted)
        eviction = refinement = extrapolation = compared = pd.DataFrame()
        try:
            kernel = scenario.demography(None, _SHORT_RUN).mean_kernel
            eviction, extrapolation = report_eviction(kernel).shares, _extrapolation(fitted, kernel)
            refinement = convergence(scenario.with_run(None, _SHORT_RUN))
            compared = hindcast(fitted).table
        except AnalysisError as error:
            warn(error.code, f"The kernels could not be checked. {error}")
    counts = [(table.name, what, count) for table in tables for what, count in table.counts.items()]
    rates = [(name, rate.n, in_words(rate.dropped) if rate.dropped else "") for name, rate in fitted.rates.items()]
    statuses = [(table.name, *status) for table in tables for status in table.statuses.itertuples(index=False)]
    findings = [(table.name, *finding) for table in tables for finding in table.findings.itertuples(index=False)]
    return Audit(
        pd.DataFrame(counts, columns=["table", "rows", "count"]).set_index(["table", "rows"]),
        pd.DataFrame(statuses, columns=["table", "status", "taken as", "rows"]).set_index(["table", "status"]),
        pd.DataFrame(rates, columns=["rate", "used", "left out"]).set_index("rate"),
        pd.DataFrame(findings, columns=["table", "problem", "id", "row"]),
        outliers,
        years,
        mesh_table(fitted),
        eviction,
        refinement,
        extrapolation,
        compared,
        tuple(notices),
    )


def _regressions(fitted: FittedModel) -> dict[str, FittedRegression]:
    return fitted.regressions if fitted.census else {}


def _rows_by_year(fitted: FittedModel) -> pd.DataFrame:
    counts = {}
    for name, rate in _regressions(fitted).items():
        table = fitted.table(name)
        column = fitted.description.environment.by or table.time
        if column is not None and column in table.columns and table.name not in fitted.totals:
            counts[name] = by_year = pd.Series(table.columns[column][rate.rows]).value_counts().sort_index()
            _check_gaps(rate, table, column)
            if name in fitted.fitted_years and len(thin := by_year[by_year < _THIN]):
                warn(
                    "thin-year",
                    f"rates.{name} has little data in "
                    f"{listing(f'year {level_label(year)} ({n} rows)' for year, n in thin.items())}. A fixed effect "
                    "of such a year is mostly noise, which lowers lambda_s; a random effect, (1 | year), shrinks it "
                    "towards the mean.",
                )
    return pd.DataFrame(counts).sort_index().fillna(0).astype(int).rename(index=level_label).rename_axis("year")


def _check_gaps(rate: FittedRegression, table: TidyTable, time: str) -> None:
    """A response that is blank for most rows in some years, and not in others, often means zero there."""
    spec = rate.regression.spec
    rows = filtered_rows(table, spec.columns, spec.where)
    if len(rows) and not any(name.endswith(("_next", "Next", "survived")) for name in spec.response.names):
        used = pd.Series(np.isin(rows.positions, rate.rows)).groupby(table.columns[time][rows.positions]).mean()
        if len(patchy := used[(used > 0) & (used < 0.5 * used.max())]):
            warn(
                "uneven-gaps",
                f"rates.{rate.name} has values for {used.max():.0%} of the rows in some years, and for far fewer in "
                f"{listing(f'{level_label(year)} ({share:.0%})' for year, share in patchy.items())}. If a blank means "
                "none there, use fillna(COLUMN, 0).",
            )


def _outliers(fitted: FittedModel) -> pd.DataFrame:
    rows = []
    for name, rate in _regressions(fitted).items():
        if any(name == moving for moving, _ in fitted.vital.transforms):
            table, residuals = fitted.table(name), RateFit(rate).residuals()
            far = np.flatnonzero(residuals["residual"].abs() > _OUTLYING)
            far = far[np.argsort(-residuals["residual"].abs().to_numpy()[far], kind="stable")]
            values = residuals[["observed", "fitted", "residual"]].to_numpy()
            for k, row in zip(far, rate.rows[far], strict=True):
                year = level_label(table.columns[table.time][row]) if table.time else ""
                rows.append((name, table.label(row), int(own_rows(table.rows[[row]])[0]), year, *values[k]))
            if len(far):
                warn(
                    "outlying-growth",
                    f"rates.{name}: {len(far):,} of {rate.n:,} rows lie more than {_OUTLYING:g} SDs from the fit, "
                    f"where about {rate.n * 6.3e-5:.1g} would by chance: {table.locate(rate.rows[far])}. Check them "
                    'for recording errors, or try family = "student_t".',
                )
    return pd.DataFrame(rows, columns=["rate", "id", "row", "year", "observed", "fitted", "residual"])


def _smooth_beyond(regression: Regression, state: str) -> str:
    """What a smooth of this state does beyond the data, as a sentence and a space; or nothing."""
    for factor, basis in regression.bases.items():
        if factor.smooth and state in factor.expression.names and not basis.spline.cyclic:
            offer = "" if "extrapolate" in dict(factor.options) else ', unless you add extrapolate="flat" to it'
            return f"There {factor.smooth} {basis.spline.beyond}{offer}. "
    return ""


def _warn_of_levels(fitted: FittedModel, name: str, state: str, cells: pd.DataFrame, stable: Array) -> None:
    """The curve of one level of a ``by`` rests on that level's rows, which may span far less than all of them."""
    rate, model, values = fitted.rates.get(name), fitted.description, cells[state].to_numpy()
    if not isinstance(rate, FittedRegression) or not isinstance(rate.source, SampleFit):
        return
    regression = rate.regression
    for term in (term for formula in regression.spec.formulas.values() for term in formula.terms if is_smooth(term)):
        by = term[-1].column
        if by is None or not regression.bases[term[-1]].levels or not any(state in x.expression.names for x in term):
            continue
        columns = rate.source.sample.rows.columns([by, state])
        labels, codes = label_levels(columns[by])
        for code, level in enumerate(labels):
            held = [(path.source, {**model.covariates, **path.covariates}.get(by)) for path in model.paths.values()]
            stages = [stage for stage, value in held if value is None or level_label(value) == level]
            lowest, highest = (end(columns[state][codes == code]) for end in (np.min, np.max))
            beyond = (values > highest) | ((values < lowest) & (regression.spec.where is None))
            if (share := stable[beyond & cells["stage"].isin(stages).to_numpy()].sum()) > _EXTRAPOLATED:
                warn(
                    "extrapolation",
                    f"rates.{name}: where {by} is {level}, {term[0].smooth} was fitted for {state} from {lowest:.3g} "
                    f"to {highest:.3g}, and {share:.0%} of the stable population lies beyond that. Look at the rate "
                    "there, or fit one curve to all levels.",
                )


def _extrapolation(fitted: FittedModel, kernel: ConstantKernel) -> pd.DataFrame:
    cells, rows = kernel.kernels.structure.cells(kernel.kernels.parameters), []
    for name, regression in fitted.vital.regressions.items():
        for state in (
            state for state in regression.ranges if state in cells and name in fitted.vital.dependencies.used
        ):
            (lowest, highest), values = regression.ranges[state], cells[state].to_numpy()
            below, above = (
                float(kernel.stable_structure[beyond].sum()) for beyond in (values < lowest, values > highest)
            )
            rows.append((name, state, lowest, highest, below, above))
            # A rate that is fitted to some individuals only, such as those in flower, is not meant for the small ones.
            filtered = regression.spec.where is not None
            if (share := above + (0 if filtered else below)) > _EXTRAPOLATED:
                warn(
                    "extrapolation",
                    f"rates.{name} was fitted for {state} from {lowest:.3g} to {highest:.3g}, and {share:.0%} of the "
                    f"stable population lies beyond that. {_smooth_beyond(regression, state)}Check that the rate is "
                    "plausible there, or narrow the mesh.",
                )
            else:
                _warn_of_levels(fitted, name, state, cells, kernel.stable_structure)
    return pd.DataFrame(rows, columns=["rate", "state", "from", "to", "below", "above"]).set_index(["rate", "state"])
