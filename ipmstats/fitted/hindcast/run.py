"""The hindcast of a fitted model: its table, and its warnings."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.errors import AnalysisError, IpmError, collect, listing, warn
from ipmstats.fitted.hindcast import causes
from ipmstats.fitted.hindcast.effects import Effects, reference_kernel
from ipmstats.fitted.hindcast.gaps import Gap, recruit_gap, recruit_trait_gaps, survivor_gaps, survivor_trait_gaps
from ipmstats.fitted.hindcast.observed import Observed, observe
from ipmstats.fitted.hindcast.predicted import Expected, Individuals, individuals_by_stage
from ipmstats.fitted.hindcast.recruits import find_recruits, recruit_regressions
from ipmstats.fitted.hindcast.stepped import mean_length, over_intervals, short_and_long
from ipmstats.fitted.model import FittedModel
from ipmstats.model.families import OF_CHANCES, OF_TRIALS
from ipmstats.model.paths import Path
from ipmstats.results import Block

ALL_YEARS = "all"
_OFF_OVERALL = "Off over all years."
COLUMNS = ["part", "year", "n", "observed", "predicted", "se", "lambda_change", "sigma2_change", "note"]
# A gap is reported if it is beyond chance, by these, and also large enough to matter, by those after them.
STANDARD_ERRORS, _CHANCE_AMONG_YEARS, _TIMES_AMONG_YEARS = 3.0, 0.001, 3.0
_LEAST_LAMBDA_CHANGE, _LEAST_SIGMA2_CHANGE = 0.01, 0.005
_LEAST_BETWEEN_LENGTHS = 0.005  # In lambda.


class Fault(NamedTuple):
    """A gap that gets a warning. effect: the share by which closing it would move the growth rate."""

    part: str
    message: str
    effect: float
    effect_on: str = "lambda"


@dataclass(frozen=True, eq=False)
class Hindcast:
    """table: for each part, a row for all years and one for each; or one that says why it was not checked."""

    table: pd.DataFrame
    faults: tuple[Fault, ...] = ()

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(fault.message for fault in self.faults)

    @property
    def off_overall(self) -> bool:
        """Whether some part is off over all years together, and not only from year to year."""
        return any(_OFF_OVERALL in note for note in self.table["note"])


@dataclass(eq=False)
class _Findings:
    gaps: dict[str, tuple[Gap, Sequence[Individuals]]] = field(default_factory=dict)
    by_length: dict[str, dict[str, Gap]] = field(default_factory=dict)
    unchecked: dict[str, str] = field(default_factory=dict)


def check(fitted: FittedModel) -> None:
    for fault in hindcast(fitted).faults:
        warn("hindcast", fault.message, effect=fault.effect, effect_on=fault.effect_on)


def hindcast(fitted: FittedModel) -> Hindcast:
    fitted = fitted.what_if_of or fitted
    if "hindcast" not in fitted.memo:
        with collect(), np.errstate(all="ignore"):
            fitted.memo["hindcast"] = _hindcast(fitted)
    result: Hindcast = fitted.memo["hindcast"]
    return result


def in_brief(table: pd.DataFrame) -> list[Block]:
    """The rows for all years together, and then each note as a sentence."""
    whole = table[table["year"] == ALL_YEARS].set_index("part")
    checked = whole.dropna(subset="n").drop(columns=["year", "note"]).dropna(axis="columns", how="all")
    checked = checked.round({"lambda_change": 4, "sigma2_change": 4}) + 0.0
    notes = whole["note"][whole["note"] != ""]
    sentences = [f"{listing(parts.index)}: {note}" for note, parts in notes.groupby(notes, sort=False)]
    return [*([checked] if len(checked) else []), *sentences]


def _hindcast(fitted: FittedModel) -> Hindcast:
    if fitted.census is None:
        return Hindcast(pd.DataFrame(columns=COLUMNS))
    reference, findings = reference_kernel(fitted), _Findings()
    in_survival = _rates_of(fitted, [path for path in fitted.description.paths.values() if not path.birth])
    first = {fitted.table_name(name) for name in in_survival & fitted.rates.keys()}
    for name in sorted(fitted.census.tables, key=lambda name: name not in first):
        _compare_table(fitted, observe(fitted, name), reference, findings)
    rows, warnings, effects = [], list[Fault](), Effects(reference)
    for part in dict.fromkeys([*_parts(fitted), *findings.gaps]):
        if part in findings.gaps:
            rows += _judge(fitted, *findings.gaps[part], effects, warnings)
            if len(halves := findings.by_length.get(part, {})) == 2:
                rows += _judge_lengths(halves, effects, warnings)
        else:
            reason = findings.unchecked.get(part, "no table has enough of these")
            rows.append({"part": part, "year": ALL_YEARS, "note": f"Not checked: {reason}."})
    return Hindcast(pd.DataFrame(rows, columns=COLUMNS).fillna({"note": ""}), tuple(warnings))


def _parts(fitted: FittedModel) -> Iterator[str]:
    for who, birth in (("survivors", False), ("recruits", True)):
        paths = [path for path in fitted.description.paths.values() if path.birth == birth]
        yield from [who] if paths else []
        for trait in (name for name in fitted.meshes if any(name in path.next for path in paths)):
            yield from (f"mean {trait} of {who}", f"SD of {trait} of {who}")


def _rates_of(fitted: FittedModel, paths: Sequence[Path]) -> frozenset[str]:
    return fitted.dependencies.closure(name for path in paths for name in path.rate.names)


def _compare_table(fitted: FittedModel, observed: Observed, reference: ConstantKernel, findings: _Findings) -> None:
    """Add the parts that this table can check, and that no earlier one could."""
    model, table, names = fitted.description, observed.table, list(fitted.description.stages)
    seen = {name for name, visible in zip(names, observed.seen, strict=True) if visible}
    visible = [path for path in model.paths.values() if {path.source, path.target} <= seen and not path.unsplit]
    survival, births = ([path for path in visible if path.birth == birth] for birth in (False, True))
    problem = _incomplete(fitted, observed, survival)
    try:
        stages = individuals_by_stage(fitted, observed, reference)
    except IpmError:
        return

    def predict(paths: Sequence[Path], who: str, reason: str | None) -> tuple[list[Expected], bool]:
        """The paths' predictions or, failing that, those of traits alone. Also whether it came to that."""
        pairs = [(each, path) for each in stages for path in paths if path.source == each.stage.name]
        if reason is None:
            found = [each.expected(path) for each, path in pairs]
            if table.own_intervals:
                found = [
                    over_intervals(x, each, observed, reference, paths)
                    for x, (each, _) in zip(found, pairs, strict=True)
                ]
            if any(np.isfinite(x.numbers).any() for x in found):
                return found, False
            reason = f"table '{table.name}' lacks the states or years that the rates need"
        findings.unchecked.setdefault(who, reason)
        alone = len({path.source for path in paths}) == len(paths) and not table.own_intervals
        return [each.expected(path, given_arrival=True) for each, path in pairs if alone], True

    def keep(gaps: Iterator[Gap], years: float = 1.0) -> None:
        for gap in gaps:
            findings.gaps.setdefault(gap.part, (replace(gap, years=years), stages))

    with contextlib.suppress(IpmError):
        fateless = f"table '{table.name}' does not say who survived" if np.isnan(observed.alive).all() else None
        expected, given_arrival = predict(survival, "survivors", problem or fateless)
        if expected and not given_arrival:
            keep(survivor_gaps(_as_seen(observed, fitted), expected, names), mean_length(observed))
        for trait in observed.next_values if expected else ():
            keep(
                survivor_trait_gaps(_as_seen(observed, fitted), expected, names, trait, given_arrival=given_arrival),
                mean_length(observed),
            )
        for length, half in short_and_long(observed) if expected and table.own_intervals else ():
            traits = (
                x
                for trait in half.next_values
                for x in survivor_trait_gaps(half, expected, names, trait, given_arrival=False)
            )
            for gap in (*survivor_gaps(half, expected, names), *traits):
                if gap.kind in ("number", "mean"):
                    findings.by_length.setdefault(gap.part, {}).setdefault(
                        length, replace(gap, years=mean_length(half))
                    )

    elsewhere = {model.table_of(spec) for spec in recruit_regressions(fitted)} - {table.name}
    if not births:
        findings.unchecked.setdefault("recruits", "they are born into, or come from, a stage that cannot be seen")
    elif elsewhere or (recruits := find_recruits(fitted, observed)) is None:
        reason = f"they are in {listing(elsewhere)}, apart from their parents" if elsewhere else "no table marks them"
        findings.unchecked.setdefault("recruits", reason)
    else:
        with contextlib.suppress(IpmError):
            expected, given_arrival = predict(births, "recruits", problem)
            if expected and not given_arrival:
                hidden = any(path.source not in seen and path.target in seen for path in model.paths.values())
                spreads = [x.dispersion(path) for x in stages for path in births if path.source == x.stage.name]
                keep(recruit_gap(observed, expected, spreads, recruits, at_least=hidden))
            for trait in fitted.meshes:
                keep(recruit_trait_gaps(observed, expected, recruits, trait))


def _as_seen(observed: Observed, fitted: FittedModel) -> Observed:
    """One that has gone into a stage that cannot be seen is no survivor here, since the prediction leaves it out."""
    stages = list(fitted.description.stages)
    paths = fitted.description.paths.values()
    if not any(
        observed.seen[stages.index(x.source)] > observed.seen[stages.index(x.target)] and not x.birth for x in paths
    ):
        return observed
    measured = np.any([observed.next_stage >= 0, *(~np.isnan(x) for x in observed.next_values.values())], axis=0)
    return replace(observed, alive=np.where((observed.alive == 1) & ~measured, 0.0, observed.alive))


def _incomplete(fitted: FittedModel, observed: Observed, survival: Sequence[Path]) -> str | None:
    """Why the table may not hold every individual: another has a fate of its own, such as fatal flowering."""
    table, used = observed.table, _rates_of(fitted, survival)
    events = [
        name for name, rate in fitted.regressions.items() if name in used and rate.regression.spec.family in OF_CHANCES
    ]
    if any(fitted.regressions[name].family in OF_TRIALS and fitted.table_name(name) == table.name for name in events):
        return f"the rows of table '{table.name}' are groups, and not individuals"
    for other in (fitted.table(name) for name in events):
        ours, theirs = table.individual_labels, other.individual_labels
        shared = ours is not None and theirs is not None and pd.Index(theirs).isin(ours).mean() > 0.5
        if other.name != table.name and other.source != table.source and not shared:
            return (
                f"tables '{table.name}' and '{other.name}' each have a part of an individual's fate and share no "
                "ids, so neither is known to hold every individual"
            )
    return None


def _judge_lengths(halves: Mapping[str, Gap], effects: Effects, warnings: list[Fault]) -> list[dict[str, object]]:
    """A row for the short intervals and one for the long. A warning is added if they give different yearly rates."""
    changes, note = [np.nan, np.nan], ""
    with contextlib.suppress(AnalysisError):
        changes = [effects.on_lambda(gap) for gap in halves.values()]
    (short, short_se), (long, long_se) = (gap.yearly() for gap in halves.values())
    apart = abs(short - long) / np.hypot(short_se, long_se)
    if apart > STANDARD_ERRORS and abs(changes[0] - changes[1]) > _LEAST_BETWEEN_LENGTHS:
        note = "Short and long intervals give different yearly rates."
        message = causes.gap_between_lengths(halves["short"], halves["long"], changes)
        warnings.append(Fault(halves["short"].part, message, abs(changes[0] - changes[1]) / effects.growth_rate))
    rows = (
        [f"{gap.part}, {length} intervals", ALL_YEARS, *map(float, gap.whole), change, np.nan, note]
        for (length, gap), change in zip(halves.items(), changes, strict=True)
    )
    return [dict(zip(COLUMNS, row, strict=True)) for row in rows]


def _judge(
    fitted: FittedModel, gap: Gap, stages: Sequence[Individuals], effects: Effects, warnings: list[Fault]
) -> list[dict[str, object]]:
    """The gap's rows of the table. Any warning is added to ``warnings``."""
    times, chance = gap.among_intervals()
    on_lambda = on_variance = mismatch = np.nan
    with contextlib.suppress(AnalysisError):  # A kernel with no future gives a gap no value.
        on_lambda = effects.on_lambda(gap)
        on_variance, mismatch = effects.on_variance(gap) if np.isfinite(times) else (np.nan, np.nan)
    z = min(float(gap.whole.z), 0.0) if gap.at_least else float(gap.whole.z)
    notes = ["Some come from a stage that cannot be seen, so only too many predicted is a fault."] * gap.at_least
    certain = causes.is_due_to_unmeasured_parents(fitted, gap)  # That is arithmetic, so chance does not come into it.
    if (abs(z) > STANDARD_ERRORS or certain) and abs(on_lambda) > _LEAST_LAMBDA_CHANGE:
        notes.append(_OFF_OVERALL)
        message = causes.overall_gap(fitted, gap, on_lambda, stages)
        warnings.append(Fault(gap.part, message, abs(on_lambda) / effects.growth_rate))
    matters = max(abs(on_variance), mismatch) > _LEAST_SIGMA2_CHANGE
    if chance < _CHANCE_AMONG_YEARS and times > _TIMES_AMONG_YEARS and matters:
        notes.append("Years differ in a way that the model does not allow.")
        # log lambda_s falls by half of the variance of yearly growth.
        message = causes.gap_among_years(fitted, gap, on_variance)
        warnings.append(Fault(gap.part, message, abs(on_variance) / 2, "lambda_s"))
    whole = [gap.part, ALL_YEARS, *map(float, gap.whole), on_lambda, on_variance, " ".join(notes)]
    each = zip(gap.intervals, *gap.by_interval, strict=True) if len(gap.intervals) > 1 else ()
    return [dict(zip(COLUMNS, row, strict=False)) for row in (whole, *([gap.part, *values] for values in each))]
