"""What each command does."""

from __future__ import annotations

import contextlib
import json
import shlex
import sys
from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ipmstats import datasets
from ipmstats.analysis.metrics.registry import NamedMetric
from ipmstats.api.draws import Draws
from ipmstats.api.fit import Fit
from ipmstats.api.level_workers import process_count
from ipmstats.api.levels import for_each_fit, run_levels
from ipmstats.api.model import Model
from ipmstats.api.outcome import outcome_of
from ipmstats.api.whole_models import compare_models
from ipmstats.cli.printing import say
from ipmstats.errors import IpmError, ModelError, collect, collected, warn
from ipmstats.fitted.audit import Audit, audit_tables
from ipmstats.model.keys import Section, as_integer
from ipmstats.progress import waiting
from ipmstats.report.answer import answer_of
from ipmstats.report.folder import CHECKPOINTS, claim_folder, claim_for, write_report
from ipmstats.report.levels import LevelsOutcome, levels_json, write_levels_report
from ipmstats.report.outcome import Outcome, as_json
from ipmstats.results import Block, blocks_of, show_block, unwrap
from ipmstats.uncertainty.intervals import KINDS, check_level
from ipmstats.uncertainty.workers import Workers, draw_count

_DEMO_DRAWS = 200


@dataclass(frozen=True)
class DrawOptions:
    """The source of draws that the options ask for, checked before any work is done."""

    method: str | None
    count: int
    resampling: Mapping[str, Any]
    options: Mapping[str, Any]

    @classmethod
    def of(
        cls,
        counts: Mapping[str, int | None],
        resampling: Mapping[str, Any],
        interval: str,
        level: float,
        jobs: int,
        cluster: str | None,
    ) -> DrawOptions:
        asked = {method: count for method, count in counts.items() if count is not None}
        if len(asked) > 1:
            raise ModelError(f"{' and '.join(f'--{method}' for method in asked)}: choose one source of draws.")
        method, count = next(iter(asked.items()), (None, 2))
        needless = [option for option, value in {**resampling, "interval": interval != "percentile"}.items() if value]
        Section("", {"--interval": interval}).choice("--interval", KINDS)
        if needless and method != "bootstrap":
            raise ModelError(
                f"--{needless[0]}: this is an option of the bootstrap. Add --bootstrap N, or leave it out."
            )
        try:
            count = draw_count(count, 1)
        except IpmError as error:
            raise type(error)(f"--{method}: {error}") from None
        Workers(jobs, cluster)
        return cls(
            method,
            count,
            resampling,
            {"interval": interval, "level": check_level(level), "jobs": jobs, "cluster": cluster},
        )

    def draw(self, fit: Fit, checkpoint: Path | None) -> Draws | None:
        seed, jobs, cluster = unwrap(fit).seed, self.options["jobs"], self.options["cluster"]
        if self.method == "bootstrap":
            return fit.bootstrap(
                self.count, seed=seed, jobs=jobs, cluster=cluster, checkpoint=checkpoint, **self.resampling
            )
        if self.method == "posterior":
            return fit.posterior(self.count, seed=seed, jobs=jobs)
        return fit.normal_draws(self.count, seed=seed) if self.method else None


def _show(blocks: Iterable[Block]) -> None:
    for block in blocks:
        say(show_block(block))


def _print_json(content: object) -> None:
    with waiting(None):
        print(json.dumps(as_json(content), indent=1, allow_nan=False))


def _model(path: Path, data_dir: Path | None, metrics: Sequence[str] = (), each: Sequence[str] = ()) -> Model:
    model = Model.from_file(path, data_dir=data_dir)
    for metric in metrics:
        NamedMetric.parse(metric, unwrap(model))
    return model.replace(each=list(each)) if each else model


def _seeded(fit: Fit, seed: int, years: int | None = None) -> Fit:
    return Fit(unwrap(fit).with_run(as_integer(seed, "--seed", least=0), years))


def _outcome(fit: Fit, metrics: Sequence[str], drawing: DrawOptions, out: Path | None, overwrite: bool) -> Outcome:
    fit.evaluate(*metrics)  # A fault in the model shows now, and not after the draws.
    if out is not None:
        claim_folder(out, unwrap(fit), drawing.method, overwrite=overwrite)
    checkpoint = out and out / CHECKPOINTS
    return outcome_of(fit, drawing.draw(fit, checkpoint), metrics, checkpoint=checkpoint, **drawing.options)


def _show_rates(outcome: Outcome) -> None:
    fit = Fit(outcome.scenario)
    say(fit.model.name)
    for rate in fit.rates.values():
        say("\n".join(show_block(block) for block in blocks_of(rate)))


def _show_metrics(outcome: Outcome) -> None:
    _show(blocks_of(outcome.ess) if outcome.ess is not None else ())
    if outcome.intervals:
        _show(x for x in blocks_of(outcome.intervals) if not (isinstance(x, str) and x.startswith("Warning")))
    else:
        _show(["Metrics", outcome.table.dropna(axis="columns", how="all").rename_axis(None)])
    say(f"{outcome.scenario.fitted.environment.describe()} Seed {outcome.scenario.seed}.")


def run(
    path: Path,
    data_dir: Path | None,
    each: Sequence[str],
    metrics: Sequence[str],
    drawing: DrawOptions,
    seed: int,
    years: int | None,
    out: Path | None,
    overwrite: bool,
    as_object: bool,
) -> None:
    model, command = _model(path, data_dir, metrics, each), shlex.join(["ipmstats", *sys.argv[1:]])
    if unwrap(model).each:
        levels = _run_levels(model, metrics, drawing, seed, years, out, overwrite, command)
        page = out and write_levels_report(out, levels, command)
        _print_json(levels.to_json()) if as_object else _show(levels.blocks())
    else:
        outcome = _outcome(_seeded(model.fit(), seed, years), metrics, drawing, out, overwrite)
        page = out and write_report(out, outcome, command)
        if as_object:
            _print_json(outcome.to_json())
        else:
            _show_rates(outcome)
            _show_metrics(outcome)
            _show(answer_of(outcome).sentences())
    if page:
        say(f"The report is {page}", to=sys.stderr if as_object else sys.stdout)


def _run_levels(
    model: Model,
    metrics: Sequence[str],
    drawing: DrawOptions,
    seed: int,
    years: int | None,
    out: Path | None,
    overwrite: bool,
    command: str,
) -> LevelsOutcome:
    seed, jobs = as_integer(seed, "--seed", least=0), drawing.options["jobs"]
    levels = unwrap(model.fit_each(jobs=jobs))
    if out is not None:
        claim_for(out, levels.identity(seed) | {"source of draws": drawing.method}, overwrite=overwrite)
    # The processes go to the levels, unless the draws of one level would keep more of them busy.
    by_draws = drawing.method and (drawing.options["cluster"] or len(levels.fitted) < process_count(jobs))
    own = drawing if by_draws else replace(drawing, options={**drawing.options, "jobs": 1})

    def outcome(fit: Fit, folder: Path | None) -> Outcome:
        return _outcome(_seeded(fit, seed, years), metrics, own, folder, overwrite=False)

    return run_levels(levels, outcome, 1 if by_draws else jobs, out, command)


def demo(out: Path, seed: int, jobs: int) -> None:
    say("These data are simulated: a perennial herb, censused for nine years.")
    drawing = DrawOptions.of({"bootstrap": _DEMO_DRAWS}, {}, "percentile", 0.95, jobs, None)
    outcome = _outcome(
        _seeded(_model(datasets.example("perennial"), None).fit(), seed), [], drawing, out, overwrite=False
    )
    with collect():
        truth = float(_seeded(_model(datasets.example("perennial_truth"), None).fit(), seed).evaluate("lambda_s"))
    _show_rates(outcome)
    _show_metrics(outcome)
    true_value = (
        f"The true λs is {truth:.5g}. This census was chosen for lying near it, so that is no evidence for the method. "
        "The evidence is the table of coverage under 'Uncertainty' in the manual."
    )
    page = write_report(out, outcome, "ipmstats demo", [f"These data are simulated. {true_value}"], vector=False)
    _show([*answer_of(outcome).sentences(), true_value, f"The report is {page.resolve()}"])


def compare(
    models: Sequence[Path],
    data_dir: Path | None,
    each: Sequence[str],
    rates: Sequence[str],
    submodels: bool,
    smooths: bool,
    metrics: Sequence[str],
    seed: int,
    as_object: bool,
) -> None:
    read = {str(path): _model(path, data_dir, metrics, each) for path in models}
    for path, model in read.items():
        if unwrap(model).each:
            raise ModelError(
                f"{path}: 'compare' takes one population, and not 'each'. In its place choose one level with the "
                "table's 'where', or use model.fit_each()[LEVEL].compare(RATE) in Python."
            )
    fits = {path: _seeded(model.fit(), seed) for path, model in read.items()}
    if len(fits) > 1:
        if rates or submodels or smooths:
            raise ModelError("--rate, --submodels and --smooths are for one model. Several models are compared whole.")
        table = compare_models(fits, metrics=metrics)
        _print_json({"models": table, "warnings": collected()}) if as_object else _show(
            ["Whole models by summed AIC", table]
        )
        return
    (fit,) = fits.values()
    fitted = unwrap(fit).fitted.regressions
    names = rates or [name for name, rate in fitted.items() if submodels or smooths or rate.regression.spec.candidates]
    if not names:
        warn(
            "no-candidates",
            'No rate has candidates. Add some, as in candidates = ["~ s(size)"], or pass --submodels or --smooths.',
        )
    comparisons = {name: fit.compare(name, submodels=submodels, smooths=smooths, metrics=metrics) for name in names}
    if as_object:
        tables = {name: one.table.assign(k=one.table["k"].convert_dtypes()) for name, one in comparisons.items()}
        _print_json({"comparisons": tables, "warnings": collected()})
    else:
        _show(block for one in comparisons.values() for block in blocks_of(one))
        if comparisons and collected():
            say("The warnings below are about the model as written, unless they name a candidate or the rows compared.")


def _audit_json(audit: Audit) -> dict[str, object]:
    return {name: table for name, _, table in audit_tables(audit)} | {"warnings": audit.warnings}


def _count_of(warnings: Sized) -> str:
    return f"There are {len(warnings)} warnings." if len(warnings) != 1 else "There is 1 warning."


def check(path: Path, data_dir: Path | None, each: Sequence[str], jobs: int, as_object: bool) -> None:
    model = _model(path, data_dir, each=each)
    if not unwrap(model).each:
        audit = model.fit().check()
        _print_json(_audit_json(audit)) if as_object else _show([*blocks_of(audit), _count_of(audit.warnings)])
        return
    levels = unwrap(model.fit_each(jobs=jobs))
    audits, account = for_each_fit(levels, lambda _, fit: fit.check(), jobs)
    if as_object:
        _print_json(levels_json(account, {name: _audit_json(audit) for name, audit in audits.items()}))
        return
    for name, audit in audits.items():
        _show([f"Audit of {name}", *blocks_of(audit)[1:]])
    _show([*account.left_out(), _count_of(account.warnings)])


def fetch(name: str | None, folder: Path | None) -> None:
    known = datasets.available()
    root = name and datasets.fetch(name, data_dir=folder)
    for each, row in known.iterrows() if name is None else [(name, known.loc[name])]:
        say(f"{each}: {row['about']}\n  Credit: {row['credit']}\n  Terms: {row['terms']}")
    if name == "padrino" and root:
        say(f"To list its models:\n  {shlex.join(['ipmstats', 'import', name, str(root / name)])}")
    elif name and root:
        say(f"The files are in {root / name}. In a model, name them as {name}/FILE, and pass --data-dir {root}")
        with contextlib.suppress(IpmError):
            say(
                "An example:\n  "
                f"{shlex.join(['ipmstats', 'run', str(datasets.example(name)), '--data-dir', str(root)])}"
            )
