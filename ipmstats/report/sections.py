"""What goes into a report."""

from __future__ import annotations

import functools
import platform
from collections.abc import Sequence

from matplotlib.axes import Axes

from ipmstats.errors import collect, listing, repeat
from ipmstats.fitted.audit import Audit, audit, audit_tables
from ipmstats.fitted.deterministic import kernel
from ipmstats.fitted.hindcast.run import ALL_YEARS, in_brief
from ipmstats.fitted.model import FittedModel
from ipmstats.fitted.scenario import Scenario
from ipmstats.model.document import as_toml
from ipmstats.rates.results import RateFit, public_rates
from ipmstats.report import fit_plots
from ipmstats.report.answer import answer_of, metric_in_words
from ipmstats.report.equations import equations
from ipmstats.report.hindcast_plots import draw_hindcast
from ipmstats.report.life_cycle import draw_life_cycle
from ipmstats.report.methods import methods_of
from ipmstats.report.outcome import Outcome
from ipmstats.report.page import Figure, Page, References, Section, Table, Verbatim
from ipmstats.report.paper_tables import RATES_CAPTION, rates_table, results_caption, results_table
from ipmstats.report.sheet_units import sheet_units
from ipmstats.report.smooth_plots import draw_smooth
from ipmstats.results import Plottable, Result, blocks_of
from ipmstats.uncertainty.intervals import Intervals, draws_title, overall_blocks
from ipmstats.uncertainty.saving import library_versions
from ipmstats.version import __version__

_OF_KERNELS = ("mesh", "eviction", "convergence", "extrapolation")
_MOST_SMOOTHS = 12


def page_of(outcome: Outcome, command: str | None, notes: Sequence[str]) -> Page:
    scenario, fitted = outcome.scenario, outcome.scenario.fitted
    checked, answer = audit(scenario), answer_of(outcome)
    with collect() as warnings:
        repeat([*outcome.warnings, *checked.warnings])
    parameters = dict(zip(fitted.vital.layout.names, scenario.vector.tolist(), strict=True))
    model, again = Section("The equations", [Verbatim(equations(fitted.vital, parameters))]), _repeat(outcome, command)
    for section in (model, again) if scenario.what_if else ():
        section.items.append(
            f"On top of that comes the what-if: {scenario.what_if}. The rates above are shown as fitted."
        )
    text = methods_of(outcome)
    methods = Section("Methods", [*text.paragraphs, References(text.works)])
    if len(rates := rates_table(fitted)):
        methods.items.append(Table("paper rates", rates, RATES_CAPTION, for_paper=True))
    sections = [
        _results(outcome),
        methods,
        *_hindcast(checked),
        _in_full(outcome),
        Section("The data", [*_audit_tables(checked, of_kernels=False)]),
        *_rates(fitted),
        _kernels(scenario, checked),
        model,
        again,
    ]
    return Page(
        fitted.description.name, [*answer.sentences(), *notes], warnings, sections, sheet_units(fitted.description)
    )


def _figure(name: str, caption: str, result: Plottable, kind: str) -> Figure:
    return Figure(name, caption, lambda ax: result.plot(kind, ax=ax))


def _items(name: str, result: Result) -> list[str | Table]:
    return [block if isinstance(block, str) else Table(name, block) for block in blocks_of(result)]


def _audit_tables(checked: Audit, *, of_kernels: bool) -> list[Table]:
    return [
        Table(f"audit {name}", table, title)
        for name, title, table in audit_tables(checked)
        if len(table) and name != "hindcast" and (name in _OF_KERNELS) == of_kernels
    ]


def _in_full(outcome: Outcome) -> Section:
    section, title = Section("The results in full"), ""
    if outcome.intervals is not None:
        section.items += [x if isinstance(x, str) else Table("overall", x) for x in overall_blocks(outcome.intervals)]
        title = draws_title(outcome.intervals)
    section.items.append(Table("metrics", outcome.table.dropna(axis="columns", how="all"), title))
    environment = outcome.scenario.fitted.environment
    section.items.append(f"{environment.describe()} mc_se is the error of simulating the years.")
    if (intervals := outcome.intervals) is not None:
        section.items += [intervals.covers, *([f"Held fixed: {listing(intervals.fixed)}."] if intervals.fixed else [])]
        if len(intervals.failures):
            section.items.append(Table("failures", intervals.failures, "Draws that failed:"))
    if outcome.ess is not None:
        section.items += _items("ess", outcome.ess)
    return section


def _results(outcome: Outcome) -> Section:
    table = Table("paper results", results_table(outcome), results_caption(outcome), for_paper=True)
    section, scenario = Section("Results", [table]), outcome.scenario
    if outcome.intervals is not None:
        caption = "The draws, their interval, and the overall interval if there is one."
        section.items.append(Figure("draws", caption, functools.partial(_draw_draws, outcome.intervals, scenario)))
    if outcome.ess is not None:
        caption = "The fitness of rare mutants where the ESS is resident."
        section.items.append(_figure("fitness landscape", caption, outcome.ess, "landscape"))
    if len(scenario.fitted.vital.years) > 1 and not scenario.fitted.dependencies.density_dependent:
        only = scenario.fitted.description.is_survival_only
        caption = f"{'Survival (λ)' if only else 'λ'} if one year's rates held for ever."
        section.items.append(Figure("lambda by year", caption, lambda ax: fit_plots.draw_years(scenario, ax)))
    return section


def _draw_draws(intervals: Intervals, scenario: Scenario, ax: Axes) -> None:
    intervals.plot("histogram", ax=ax)
    ax.set_xlabel(metric_in_words(ax.get_xlabel(), scenario.fitted.description))


def _hindcast(checked: Audit) -> list[Section]:
    table = checked.hindcast
    if table.empty:
        return []
    about = (
        "The individuals of each census are put through that year's kernel, and the prediction is set beside the next "
        "census. lambda_change and sigma2_change are what closing a gap would do to λ and to the variance of yearly "
        "growth."
    )
    section = Section("Does the kernel agree with the census?", [about])
    section.items += [x if isinstance(x, str) else Table("hindcast", x) for x in in_brief(table)]
    compared = table.dropna(subset="n")
    if len(compared):
        caption = "Each part's gap. Only one that is both beyond chance and large enough to matter gives a warning."
        section.items.append(Figure("hindcast", caption, functools.partial(draw_hindcast, table)))
    for part, rows in compared.groupby("part", sort=False):
        if len(rows) > 1 and (part in ("survivors", "recruits") or any(rows["note"])):
            draw = functools.partial(draw_hindcast, table, part=part)
            section.items.append(Figure(f"hindcast {part}", f"The {part}, year by year.", draw))
    if len(by_year := compared[compared["year"] != ALL_YEARS]):
        section.items.append(
            Table("hindcast by year", by_year.set_index(["part", "year"])[["n", "observed", "predicted", "se"]])
        )
    return [section]


def _rates(fitted: FittedModel) -> list[Section]:
    found = [Section("The rates", [Table("rates", fitted.summary())] if fitted.rates else [])]
    for name, rate in public_rates(fitted.rates).items():
        section = Section(name, [*_items(f"rate {name}", rate)], minor=True)
        if isinstance(rate, RateFit):
            caption = f"{name}: residuals, which are standard normal if the fit holds."
            regression = fitted.vital.regressions[name]
            section.items.append(_figure(f"{name} fit", f"{name}: the fit over the data.", rate, "fit"))
            if regression.detection:
                about = "The chance that a living individual is seen at a census, with its 95% interval."
                section.items.append(_figure(f"{name} detection", about, rate, "detection"))
            for curve in regression.curves[:_MOST_SMOOTHS]:
                about = f"{name}: {curve.name}, on the scale of the link."
                section.items.append(
                    Figure(f"{name} {curve.name}", about, functools.partial(draw_smooth, rate, smooth=curve.name))
                )
            if rate.n > len(regression.parameter_names):  # An effect for each row leaves no residual.
                section.items.append(
                    _figure(f"{name} residuals", caption, rate, "residuals" if regression.ranges else "qq")
                )
        found.append(section)
    return found


def _kernels(scenario: Scenario, checked: Audit) -> Section:
    def of_kernel(kind: str, caption: str) -> Figure:
        return Figure(kind, caption, lambda ax: kernel(scenario).plot(kind, ax=ax))

    model = scenario.fitted.description
    if not model.states and len(model.stages) == 1:  # The kernel is one number.
        return Section("The kernels")
    return Section(
        "The kernels",
        [
            Figure("life cycle", "The stages and paths.", lambda ax: draw_life_cycle(scenario.fitted.description, ax)),
            of_kernel("kernel", "The mean kernel: next year's individuals for each of this year's."),
            of_kernel("elasticity", "Where a proportional change in the mean kernel moves λ most."),
            Figure(
                "structure",
                "The structure that the mean kernel leads to.",
                lambda ax: fit_plots.draw_structure(scenario, ax),
            ),
            *_audit_tables(checked, of_kernels=True),
        ],
    )


def _repeat(outcome: Outcome, command: str | None) -> Section:
    scenario, fitted = outcome.scenario, outcome.scenario.fitted
    versions = ", ".join(f"{name} {version}" for name, version in library_versions().items())
    saved = "draws.ipm" if outcome.draws else "fit.ipm"
    return Section(
        "To repeat this run",
        [
            *([Verbatim(command)] if command else []),
            f"Seed {scenario.seed}. ipmstats {__version__}, Python {platform.python_version()}, {versions}.",
            f"SHA-256 of the tidy data: {fitted.data_hash or 'the model uses none'}.",
            f'ipmstats.load("{saved}") opens the results for new metrics. The model was:',
            Verbatim(as_toml(fitted.description.document)),
        ],
    )
