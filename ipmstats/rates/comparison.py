"""Choosing among regressions for one rate, and among whole models, by AIC."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, FitError, IpmError, LimitError, ModelError, collect, listing, warn
from ipmstats.model.regression import MAX_CANDIDATES, RegressionSpec
from ipmstats.rates.detection.shares import JointShare
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.rates.fitting import fit_rows
from ipmstats.rates.jacobian import log_jacobian, same_observations
from ipmstats.rates.rows import RowSelection, complete_rows
from ipmstats.rates.smooth_candidates import smooth_candidates
from ipmstats.rates.submodels import submodel_formulas
from ipmstats.results import Block

if TYPE_CHECKING:
    import pandas as pd

    from ipmstats.census.table import TidyTable

_SAME_LOGLIK, _SAME_K, _SAME_CHANCE = 0.005, 0.01, 1e-3


@dataclass(frozen=True, eq=False)
class Comparison:
    """The candidates for a rate, best first, all fitted to the same ``n`` rows.

    ``dropped`` is the number of rows that some candidates could have used and others could not.
    """

    name: str
    n: int
    dropped: int
    table: pd.DataFrame
    response: str
    specs: tuple[RegressionSpec, ...]
    fits: tuple[FittedRegression | None, ...]  # None for a candidate that failed.
    jacobians: tuple[Array | None, ...]  # Weighted, for each fitted row; None on the rate's own scale.

    @property
    def contents(self) -> tuple[dict[str, Any], ...]:
        """Each candidate's keys, as a model file would have them."""
        return tuple(copy.deepcopy(dict(spec.content)) for spec in self.specs)

    def refit(
        self, weights: Array, unit: Array | None = None, *, keep_aliased: bool = False
    ) -> tuple[list[Array | None], Array]:
        """Each candidate's parameters and AIC for a resample; None and NaN for one that fails."""
        values: list[Array | None] = [None] * len(self.fits)
        aic = np.full(len(self.fits), np.nan)
        for i, (fit, jacobian) in enumerate(zip(self.fits, self.jacobians, strict=True)):
            if fit is None:
                continue
            try:
                values[i], loglik, k = fit.refit_with_loglik(weights, unit, keep_aliased=keep_aliased)
            except FitError:
                continue
            aic[i] = 2 * k - 2 * (loglik + (0.0 if jacobian is None else weights[fit.rows] @ jacobian))
        if np.isnan(aic).all():
            raise FitError(f"rates.{self.name}: no candidate could be fitted to this resample.", code="no-convergence")
        return values, aic

    def describe(self) -> list[Block]:
        shown = self.table.drop(columns="problem")
        for column in ("loglik", "aic", "aicc", "bic", "delta", "weight"):
            digits = 3 if column == "weight" else 2
            shown[column] = ["" if np.isnan(x) else f"{x:.{digits}f}" for x in self.table[column]]
        shown["k"] = ["" if fit is None else f"{round(fit.k, 2):g}" for fit in self.fits]
        blocks: list[Block] = [f"{self.name}: {len(shown)} candidate(s) by AIC, on the same {self.n:,} rows", shown]
        if self.dropped:
            blocks.append(f"{self.dropped:,} rows were dropped because only some candidates could use them.")
        if any(jacobian is not None for jacobian in self.jacobians):
            blocks.append(f"Every likelihood is that of {self.response}, through the Jacobian of each transform.")
        if any(fit and fit.regression.curves for fit in self.fits):
            blocks.append(
                "A smooth has its conditional AIC: k counts effective degrees of freedom, with an allowance for "
                "choosing the smoothness."
            )
        return [*blocks, *(f"{i} failed. {problem}" for i, problem in self.table["problem"].items() if problem)]


def akaike_weights(aic: Array) -> Array:
    """exp(-delta / 2), scaled to sum to 1; 0 where the AIC is NaN."""
    likelihoods = np.nan_to_num(np.exp((np.nanmin(aic) - aic) / 2))
    return likelihoods / likelihoods.sum()


@dataclass
class _Candidate:
    """One candidate of a comparison, with its usable rows and its fit, or the error that ruled it out."""

    spec: RegressionSpec
    rows: Array | None = None
    fit: FittedRegression | None = None
    jacobian: Array | None = None
    error: IpmError | None = None


def compare_rate(
    spec: RegressionSpec,
    table: TidyTable,
    *,
    candidates: Sequence[Mapping[str, object] | str] | None = None,
    submodels: bool = False,
    smooths: bool = False,
    keep_effects: Collection[str] = (),
) -> Comparison:
    """Compare a rate with ``candidates`` and its ``submodels``; with neither, with those in its model file.

    ``smooths`` adds its smooth forms. Likelihoods are given on the scale of the rate's own response.
    """
    with collect():  # Each candidate's warnings go in the table.
        rate_rows = complete_rows(spec, table)
        offered = smooth_candidates(spec, rate_rows) if smooths else []
        entries = [_Candidate(each) for each in candidate_specs(spec, candidates, submodels, offered)]
        for entry in entries:
            try:
                entry.rows = _usable_rows(entry.spec, spec, rate_rows)
            except IpmError as error:
                entry.error = error
        rows = _fit_on_shared_rows(entries, spec, rate_rows, keep_effects)
    viable = [entry.rows for entry in entries if entry.error is None and entry.rows is not None]
    if not viable:
        raise entries[0].error or FitError(f"{spec.place}: no candidate could be fitted.")
    if dropped := len(np.unique(np.concatenate([rate_rows.positions, *viable]))) - len(rows):
        warn(
            "rows-dropped",
            f"{spec.place}: the candidates are compared on the {len(rows):,} rows that all can use; {dropped:,} "
            "others were dropped. Their AICs therefore differ from those of the same regressions fitted alone.",
        )
    return _ranked(spec, entries, len(rows), dropped)


def compare_fits(specs: Sequence[RegressionSpec], fit: Callable[[RegressionSpec], FittedRegression]) -> Comparison:
    """Compare a rate, which comes first, with its candidates, where ``fit`` sees that all describe the same data."""
    with collect():
        entries = [_Candidate(specs[0], fit=fit(specs[0]))]
        for spec in specs[1:]:
            try:
                entries.append(_Candidate(spec, fit=_require_converged(fit(spec))))
            except IpmError as error:
                entries.append(_Candidate(spec, error=error))
    return _ranked(specs[0], entries, entries[0].fit.n if entries[0].fit else 0, 0)


def _require_converged(fit: FittedRegression) -> FittedRegression:
    for notice in fit.warnings:
        if notice.code == "no-convergence":
            raise FitError(notice.message, code=notice.code)
    return fit


def _ranked(spec: RegressionSpec, entries: list[_Candidate], n: int, dropped: int) -> Comparison:
    for entry in entries:
        if entry.error is not None:
            warn("candidate-failed", f"The candidate {entry.spec.formula} gets no weight. {entry.error}")
    frame = _tabulate(entries)
    entries = [entries[i] for i in frame.index]
    return Comparison(
        spec.name,
        n,
        dropped,
        frame.reset_index(drop=True),
        str(spec.response),
        tuple(entry.spec for entry in entries),
        tuple(entry.fit for entry in entries),
        tuple(entry.jacobian for entry in entries),
    )


def candidate_specs(
    spec: RegressionSpec, candidates: object, submodels: bool, offered: Sequence[object]
) -> list[RegressionSpec]:
    """The rate and then its rivals, without repeats, which would take twice their share of the Akaike weight."""
    if candidates is None:
        rivals = [] if submodels else list(spec.candidates)
    elif isinstance(candidates, (list, tuple)):
        if len(candidates) > MAX_CANDIDATES:
            raise LimitError(f"candidates: more than {MAX_CANDIDATES}. List fewer.")
        rivals = [spec.variant(each, f"{spec.place}.candidates[{i}]") for i, each in enumerate(candidates, 1)]
    else:
        raise ModelError(f'candidates: expected a list, such as ["~ size", {{"sigma": "~ size"}}], not {candidates!r}.')
    rivals += [spec.variant(formula, spec.place) for formula in (submodel_formulas(spec) if submodels else ())]
    rivals += [spec.variant(keys, spec.place) for keys in offered]
    distinct: list[RegressionSpec] = []
    seen = []
    for each in (replace(spec, candidates=()), *rivals):
        terms = {p: (set(map(frozenset, f.terms)), set(f.offsets), set(f.random)) for p, f in each.formulas.items()}
        if (key := (terms, replace(each, formulas={}, priors={}))) not in seen:
            seen.append(key)
            distinct.append(each)
    return distinct


def _usable_rows(spec: RegressionSpec, reference: RegressionSpec, rate_rows: RowSelection) -> Array:
    """A candidate's complete rows, once it is known to describe the same observations as the rate."""
    if spec.weights != reference.weights:
        raise AnalysisError(
            f"{spec.place}: likelihoods with different weights cannot be compared. Give all the same weights.",
            code="not-comparable",
        )
    rows = complete_rows(spec, rate_rows.table)
    shared = RowSelection(
        rate_rows.table,
        np.intersect1d(rows.positions, rate_rows.positions),
        {"the rate itself has no use for them": len(rows)},
    )
    log_jacobian(spec, reference, shared.require_nonempty(spec.place))
    # To drop the outcomes that a transform cannot take would favour that transform.
    columns = rate_rows.columns(spec.response.names)
    impossible = ~np.isfinite(rate_rows.numbers(spec.response)) & np.all([x == x for x in columns.values()], axis=0)
    if impossible.any():
        raise AnalysisError(
            f"{spec.place}: {spec.response} is not finite in {rate_rows.locate(impossible)}, so this candidate cannot "
            "describe all the outcomes. Use another transform, or leave such rows out with the rate's 'where'.",
            code="not-comparable",
        )
    return rows.positions


def _fit_on_shared_rows(
    entries: list[_Candidate], reference: RegressionSpec, rate_rows: RowSelection, keep_effects: Collection[str]
) -> RowSelection:
    """Fit each candidate to the rows that all can use. If one fails, the others regain the rows that it lacked."""
    fitted: RowSelection | None = None
    while True:
        viable = [entry for entry in entries if entry.error is None and entry.rows is not None]
        shared = np.ones(len(rate_rows), dtype=bool)
        for entry in viable:
            shared &= np.isin(rate_rows.positions, np.asarray(entry.rows))
        rows = rate_rows.without(~shared, "another candidate could not use them").require_nonempty(reference.place)
        if fitted is not None and len(rows) == len(fitted):
            return rows
        fitted = rows
        for entry in viable:
            try:
                entry.fit = _require_converged(fit_rows(entry.spec, rows, keep_effects=keep_effects))
                jacobian = log_jacobian(entry.spec, reference, rows) * entry.fit.sample_fit.sample.weights
                entry.jacobian = jacobian if jacobian.any() else None
            except IpmError as error:
                entry.fit, entry.jacobian, entry.error = None, None, error


def _tabulate(entries: list[_Candidate]) -> pd.DataFrame:
    import pandas as pd

    keys = dict.fromkeys(key for entry in entries for key in entry.spec.content if key not in ("formula", "family"))
    differing = [key for key in keys if len({repr(entry.spec.content.get(key)) for entry in entries}) > 1]
    records = []
    for entry in entries:
        spec, fit = entry.spec, entry.fit
        record: dict[str, str | float] = {"formula": spec.formula, "family": spec.family}
        record |= {key: str(spec.content.get(key, "")) for key in differing}
        if fit is not None:
            shift = 0.0 if entry.jacobian is None else float(entry.jacobian.sum())
            record |= {"k": fit.k, "loglik": fit.loglik + shift}
            record |= {name: getattr(fit, name) - 2 * shift for name in ("aic", "aicc", "bic")}
        records.append(record)
    frame = pd.DataFrame(records, columns=["formula", "family", *differing, "k", "loglik", "aic", "aicc", "bic"])
    frame["delta"] = frame["aic"] - frame["aic"].min()
    repeats, aic = _repeats(entries, frame["k"].to_numpy(), frame["loglik"].to_numpy()), frame["aic"].to_numpy()
    is_repeat = frame.index.isin(repeats)
    frame["weight"] = akaike_weights(np.where(is_repeat, np.nan, aic))
    # A repeat comes after the fit that it repeats, even if rounding has left its AIC a little lower.
    order = np.lexsort((is_repeat, np.maximum(aic, aic[[repeats.get(i, i) for i in frame.index]]))).tolist()
    if repeats:
        frame["note"] = [f"same fit as {order.index(repeats[i])}" if i in repeats else "" for i in frame.index]
    codes = [", ".join(dict.fromkeys(n.code for n in entry.fit.warnings)) if entry.fit else "" for entry in entries]
    if any(codes):
        frame["warnings"] = codes
    frame["problem"] = [str(entry.error or "") for entry in entries]
    return frame.iloc[order]


def _repeats(entries: list[_Candidate], k: Array, loglik: Array) -> dict[int, int]:
    """Each candidate whose smooth has collapsed to a simpler candidate, with that one's position.

    Such a smooth costs no degree of freedom. Any other idle term costs one, and keeps its usual weight.
    """
    fits = {i: entry.fit for i, entry in enumerate(entries) if entry.fit is not None}
    repeats: dict[int, int] = {}
    distinct: list[int] = []
    for i in sorted(fits, key=lambda i: (round(float(k[i]), 2), len(fits[i].regression.curves))):
        for j in distinct if fits[i].regression.curves else ():
            same = abs(k[i] - k[j]) < _SAME_K and abs(loglik[i] - loglik[j]) < _SAME_LOGLIK
            if same and _alike_in_every_row(fits[i], fits[j]):
                repeats[i] = j
                break
        else:
            distinct.append(i)
    return repeats


def _alike_in_every_row(first: FittedRegression, second: FittedRegression) -> bool:
    def chances(fit: FittedRegression) -> Array:
        family, source = fit.regression.family, fit.sample_fit
        y, parameters = source.sample.problem.response, source.row_parameters()
        if source.is_joint:  # Some of its responses are drawn at random.
            return np.asarray(family.mean(parameters))
        return np.array([family.cdf(x, parameters) for x in ([y] if family.support == "continuous" else [y, y - 1])])

    ours, theirs = chances(first), chances(second)
    return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=0, atol=_SAME_CHANCE)


class SummedAic(NamedTuple):
    k: float
    loglik: float
    aic: float


def summed_aic(fits: Collection[FittedRegression], like: Collection[FittedRegression] | None = None) -> SummedAic:
    """The sums over a model's regressions.

    With ``like``, another model's, the two must describe the same outcomes in the same rows, one for one,
    and the likelihood is given on the scales of that model's responses.
    """
    k, loglik = sum(fit.k for fit in fits), sum(fit.loglik for fit in fits)
    if like is not None:
        unmatched, extra = list(like), []
        for fit in fits:
            shifts = ((other, _loglik_shift(fit, other)) for other in unmatched)
            other, shift = next((pair for pair in shifts if pair[1] is not None), (None, None))
            if other is None or shift is None:
                extra.append(fit)
            else:
                unmatched.remove(other)
                loglik += shift
        if extra or unmatched:
            ours, theirs = (
                listing(f"{fit.name} ({fit.regression.spec.response}, {fit.n:,} rows)" for fit in each)
                for each in (extra, unmatched)
            )
            raise AnalysisError(
                "The models' AICs cannot be compared, as they do not describe the same data. Only one has: "
                f"{ours}. Only the other has: {theirs}. Give both the same responses and, with 'where', the same rows.",
                code="not-comparable",
            )
    return SummedAic(k, loglik, 2 * k - 2 * loglik)


def _loglik_shift(fit: FittedRegression, other: FittedRegression) -> float | None:
    """What puts a fit's log-likelihood on the scale of another's; None if their outcomes are not the same."""
    if fit.regression.detection or other.regression.detection:
        histories = {x.source.histories if isinstance(x.source, JointShare) else None for x in (fit, other)}
        return 0.0 if fit.regression.detection and other.regression.detection and len(histories) == 1 else None
    ours, theirs, reference = fit.sample_fit.sample, other.sample_fit.sample, other.regression.spec
    discrete = {sample.problem.family.support != "continuous" for sample in (ours, theirs)}
    if len(discrete) > 1 or not same_observations(ours, theirs):
        return None
    if np.array_equal(ours.problem.response, theirs.problem.response):
        return 0.0
    # Each model derives its own columns, so one name need not mean one thing.
    if not reference.response.names <= ours.rows.table.columns.keys():
        return None
    try:
        if np.array_equal(ours.rows.numbers(reference.response), theirs.problem.response):
            return float(ours.weights @ log_jacobian(fit.regression.spec, reference, ours.rows))
    except IpmError:
        pass
    return None
