"""The methods of a run as prose for a paper, with the works that it cites."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ipmstats.analysis.environments.choose import random_year_rates
from ipmstats.census.fates import Reading, TableWithFates
from ipmstats.census.table import TidyTable
from ipmstats.fitted.model import FittedModel
from ipmstats.model.rates import rate_in_words
from ipmstats.model.states import Age, Latent
from ipmstats.model.tables import EVERY_COLUMN, Codes, TableSpec
from ipmstats.rates.estimates import FittedEstimate
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.report.outcome import Outcome
from ipmstats.uncertainty.intervals import KINDS
from ipmstats.uncertainty.overall.words import main_metric
from ipmstats.version import __version__

_WORKS = {
    "Childs et al. 2004": "Childs, D. Z., Rees, M., Rose, K. E., Grubb, P. J. & Ellner, S. P. (2004). Evolution of "
    "size-dependent flowering in a variable environment: construction and analysis of a stochastic integral projection "
    "model. Proceedings of the Royal Society B 271: 425–434.",
    "Easterling et al. 2000": "Easterling, M. R., Ellner, S. P. & Dixon, P. M. (2000). Size-specific sensitivity: "
    "applying a new structured population model. Ecology 81: 694–708.",
    "Efron 1987": "Efron, B. (1987). Better bootstrap confidence intervals. Journal of the American Statistical "
    "Association 82: 171–185.",
    "Ellner & Rees 2006": "Ellner, S. P. & Rees, M. (2006). Integral projection models for species with complex "
    "demography. American Naturalist 167: 410–428.",
    "Ellner & Rees 2007": "Ellner, S. P. & Rees, M. (2007). Stochastic stable population growth in integral projection "
    "models: theory and application. Journal of Mathematical Biology 54: 227–256.",
    "Lebreton et al. 1992": "Lebreton, J.-D., Burnham, K. P., Clobert, J. & Anderson, D. R. (1992). Modeling survival "
    "and testing biological hypotheses using marked animals: a unified approach with case studies. Ecological "
    "Monographs 62: 67–118.",
    "Williams et al. 2012": "Williams, J. L., Miller, T. E. X. & Ellner, S. P. (2012). Avoiding unintentional eviction "
    "from integral projection models. Ecology 93: 2008–2014.",
    "Wood 2011": "Wood, S. N. (2011). Fast stable restricted maximum likelihood and marginal likelihood estimation of "
    "semiparametric generalized linear models. Journal of the Royal Statistical Society B 73: 3–36.",
}
_RULES = {
    "midpoint": "the midpoint rule",
    "cdf": "differences of the cumulative distribution function",
    "bin_to_bin": "bin-to-bin integration",
}
_EVICTIONS = {
    "truncate": "distributions were truncated at these limits and rescaled to prevent eviction",
    "clamp": "individuals that would pass these limits were placed in the end classes to prevent eviction",
    "none": "eviction past these limits was not corrected",
}
_RESAMPLING = {
    "individual": "resampling individuals",
    "row": "resampling rows",
    "year": "resampling years",
    "year+individual": "resampling years and then individuals",
    "parametric": "simulating from the fitted rates",
}
_SOURCES = {
    "bootstrap": "bootstrap replicates",
    "normal": "draws from the normal approximation to each rate's estimates",
    "posterior": "draws from each rate's posterior distribution",
}
_FAMILIES = {"bernoulli": "Bernoulli", "poisson": "Poisson", "student_t": "Student's t"}
_KEYS = {"trials": "trials", "weights": "weights", "offset": "offset", "per": "per unit of", "where": "rows where"}


@dataclass(frozen=True)
class Methods:
    paragraphs: tuple[str, ...]
    works: tuple[str, ...]


def methods_of(outcome: Outcome) -> Methods:
    fitted = outcome.scenario.fitted
    parts = ([*_model(fitted), *_data(fitted), *_rates(fitted)], [*_kernel(outcome), *_intervals(outcome)])
    paragraphs = tuple(" ".join(sentences) for sentences in parts)
    return Methods(paragraphs, tuple(work for key, work in _WORKS.items() if any(key in x for x in paragraphs)))


def _series(items: Iterable[str]) -> str:
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def _model(fitted: FittedModel) -> Iterator[str]:
    model = fitted.description
    by = [*model.states, *([f"stage ({', '.join(model.stages)})"] if len(model.stages) > 1 else [])]
    if any(not mesh.whole for mesh in fitted.meshes.values()):
        kind = "an integral projection model (Easterling et al. 2000; Ellner & Rees 2006)"
    else:
        kind = "a model of survival" if model.is_survival_only else f"a {'matrix ' * bool(by)}population model"
    yield f"We built {kind}{f', structured by {_series(by)},' if by else ''} with ipmstats {__version__}."
    if model.source:
        yield f"The model's source is: {'; '.join(f'{key} {value}' for key, value in model.source.items())}."


def _data(fitted: FittedModel) -> Iterator[str]:
    for name, table in fitted.census.tables.items() if fitted.census else ():
        spec = fitted.description.tables[name]
        subject = "The census" if len(fitted.description.tables) == 1 else f"The table '{name}'"
        of = f" on {len(np.unique(table.individuals)):,} individuals" if table.individuals is not None else ""
        yield f"{subject} gave {table.size:,} rows{of}."
        if spec.where is not None:
            yield f"It was limited to rows where {spec.where.text}."
        if spec.columns:
            yield f"In it we defined {_series(f'{column} as {x.text}' for column, x in spec.columns.items())}."
        yield from _missing(spec)
        yield from _fates(spec, table, modelled=name in fitted.detections)
        if spec.intervals_from:
            yield "Intervals between censuses differed in length, and each row's own interval was used in fitting."
    for name, totals in fitted.description.census_totals.items():
        source = fitted.description.tables[totals.source]
        by = [column for column in totals.by if column != source.time]
        unit = f"each {_series(by)} in each census {source.period}" if by else "each census"
        columns = _series(f"{column} as {x.text}" for column, x in totals.columns.items())
        yield f"The table '{name}' had one row for {unit}, with totals over its individuals: {columns}."
        if totals.predicted_rates:
            yield "There, predicted() is an individual's expected value under the fitted rate."
        if rates := [x.name for x in fitted.description.estimated.values() if fitted.table_name(x.name) == name]:
            yield f"For {_series(rates)}, n counts these rows."


def _codes(codes: Codes) -> str:
    return "; ".join(
        ", ".join(f"'{x}'" if isinstance(x, str) else f"{x:.15g}" for x in values)
        + f" in {'any column' if column == EVERY_COLUMN else column}"
        for column, values in codes.items()
        if values
    )


def _missing(spec: TableSpec) -> Iterator[str]:
    if any(spec.missing.values()):
        yield f"We set these values to missing: {_codes(spec.missing)}."


def _fates(spec: TableSpec, table: TidyTable, *, modelled: bool) -> Iterator[str]:
    """With ``modelled``, a likelihood with detection deals with those that were not seen."""
    signs = [f"where {spec.dead.text}"] if spec.dead else []
    signs += [f"by the code {_codes(spec.dead_codes)}"] if any(spec.dead_codes.values()) else []
    states = [f"as dead {' or '.join(signs)}"] if signs else []
    states += [f"as alive where {spec.alive.text}"] if spec.alive else []
    if states:
        yield f"An individual was recorded {', and '.join(states)}."
    if modelled or not isinstance(table, TableWithFates):
        return
    if Reading.of(spec).lost_dead:
        yield "One that was looked for and never seen alive again was taken as dead."
    unknown = np.isnan(table.fates.survived(Reading.of(spec))) & (table.fates.censuses_left > 0)
    if count := int(unknown.sum()):
        yield f"The fate at the next census was unknown in {count:,} of the rows, which were left out of survival."


def _regression(name: str, rate: FittedRegression) -> str:
    spec = rate.regression.spec
    about = [f"{_FAMILIES.get(spec.family, spec.family.replace('_', ' '))} distribution", f"{spec.link} link"]
    about += [f"{key} ~ {spec.formulas[key]}" for key in list(spec.formulas)[1:] if key in spec.content]
    about += [f"{words} {spec.content[key]}" for key, words in _KEYS.items() if key in spec.content]
    about += [f"outcome {spec.outcome}"] if spec.outcome else []
    about += [f"truncated to {spec.truncate[0]:g} to {spec.truncate[1]:g}"] if spec.truncate else []
    about += [f"{key} fixed at {value:g}" for key, value in spec.fixed.items()]
    return f"{name}, as {rate.formula} ({', '.join(about)}; n = {rate.n:,}{' releases' * bool(spec.detection)})"


def _rates(fitted: FittedModel) -> Iterator[str]:
    model, fits = fitted.description, fitted.regressions
    if fits:
        each = "; ".join(_regression(name, rate) for name, rate in fits.items())
        yield f"We fitted {'these regressions' if len(fits) > 1 else 'one regression'} by maximum likelihood: {each}."
    if groups := dict.fromkeys(group for rate in fits.values() for group in rate.regression.spec.groups):
        yield f"Random effects of {_series(groups)} were normal, and were integrated out of the likelihood."
    if curves := [
        f"{edf:.1f} for {curve.name} in {name}"
        for name, rate in fits.items()
        for curve, edf in zip(rate.regression.curves, rate.source.record.edf, strict=True)
    ]:
        yield (
            "Smooths were penalised cubic splines, with smoothness chosen by marginal likelihood (Wood 2011); their "
            f"effective degrees of freedom were {_series(curves)}."
        )
    for name, rate in fits.items():
        if rate.regression.detection:
            yield (
                f"To allow for individuals that were missed, {name} was estimated together with the probability of "
                f"detection ({rate.regression.spec.content['detection']}) in a Cormack–Jolly–Seber likelihood "
                "(Lebreton et al. 1992), so it is apparent survival."
            )
    for name, spec in model.rates.items():
        if isinstance(estimate := fitted.rates.get(name), FittedEstimate):
            where = f"rows where {estimate.spec.where.text}; " if estimate.spec.where else ""
            yearly = " for each year" if estimate.years else ""
            yield f"We estimated {name}{yearly} as {estimate.expression} ({where}n = {estimate.n:,})."
        elif name not in fits:
            yield f"The rate {name} was defined as {rate_in_words(spec)}."
    if given := [*(f"{name} = {x:g}" for name, x in model.parameters.items()), *(f"{x} by year" for x in model.yearly)]:
        yield f"Given values were {_series(given)}." if len(given) <= 12 else f"{len(given)} parameters were given."


def _kernel(outcome: Outcome) -> Iterator[str]:
    scenario, fitted = outcome.scenario, outcome.scenario.fitted
    model = fitted.description
    paths = [
        f"{path.name} = {path.rate}"
        + (f" (from {path.source} to {path.target})" if len(model.stages) > 1 else "")
        + "".join(f", with the next {state} from {rate}" for state, rate in path.next.items())
        for path in model.paths.values()
    ]
    if len(paths) > 12:
        yield f"The kernel was the sum of {len(paths)} paths, which the equations list."
    elif len(paths) > 1 or model.states:
        yield f"The kernel was the sum of these paths: {'; '.join(paths)}."
    for name, mesh in fitted.meshes.items():
        classes = f"divided into {mesh.points:,} classes from {mesh.lower:.4g} to {mesh.upper:.4g}"
        classes += f", using {_RULES.get(mesh.rule, mesh.rule)}"
        if mesh.whole:
            classes = f"a whole number from {mesh.lower + 0.5:g} to {mesh.upper - 0.5:g}"
        yield f"The state {name} was {classes}; {_EVICTIONS[mesh.eviction]} (Williams et al. 2012)."
    for name, state in model.states.items():
        if isinstance(state, Age):
            end = "which held all older individuals" if state.absorbing else "past which none survived"
            yield f"The state {name} ran from {state.first} to {state.last}, {end}."
        elif isinstance(state, Latent):
            yield f"The state {name} was a normal effect that an individual keeps for life, on {state.points} points."
    for name, rate in fitted.regressions.items():
        if name in fitted.dependencies.used and (free := fitted.dependencies.free_groups(name, set())):
            how = "averaged over" if rate.regression.spec.average_groups else "set to zero"
            held = any(group in path.covariates for path in model.paths.values() for group in free)
            how += ", where no path set them" * held
            yield f"In the kernel, the effects of {_series(free)} on {name} were {how}."
    if fitted.dependencies.density_dependent:
        yield "The rates depended on density."
    yield scenario.environment.describe()
    if model.environment.joint and random_year_rates(fitted.vital):
        yield (
            "Fitted year effects are shrunk towards zero, so we adjusted them to have the estimated covariance among "
            'years, within and between rates (covariance = "joint").'
        )
    if scenario.what_if:
        yield f"Results are for this change to the fitted model: {scenario.what_if}."
    table = outcome.table
    if "lambda" in table.index and model.states:
        yield f"λ is the dominant eigenvalue of the {'mean ' * scenario.environment.varies}kernel."
    if "lambda_s" in table.index and table.loc["lambda_s", "mc_se"] > 0:
        error = np.format_float_positional(table.loc["lambda_s", "mc_se"], 1, fractional=False)
        yield (
            f"λs was estimated by simulating a long sequence of years (Ellner & Rees 2007), with seed {scenario.seed} "
            f"and a Monte Carlo standard error of {error}."
        )
    if "population" in table.index:
        varies = scenario.environment.varies
        yield f"Population size is {'the mean over a long simulated run' if varies else 'the long-run number'}."
    if outcome.ess is not None:
        work = "Childs et al. 2004" if scenario.environment.varies else "Ellner & Rees 2006"
        yield f"We searched for the evolutionarily stable strategy, which no rare mutant can invade ({work})."


def _intervals(outcome: Outcome) -> Iterator[str]:
    draws, intervals = outcome.draws, outcome.intervals
    if draws is None or intervals is None:
        yield "No intervals were calculated for these results."
        return
    level, metric = f"{100 * intervals.level:g}%", main_metric(outcome.table.index)
    source = _SOURCES.get(draws.method, "imported draws of the parameters")
    if draws.resampling:
        ways = dict.fromkeys(_RESAMPLING.get(by, f"resampling levels of {by}") for by in draws.resampling.by.values())
        strata = dict.fromkeys(column for columns in draws.resampling.strata.values() for column in columns)
        source += f", made by {_series(ways)}{f' within {_series(strata)}' if strata else ''} and refitting every rate"
    source += ", with the choice of model by AIC repeated in each" * bool(draws.selection)
    kind = KINDS[intervals.interval] + " intervals" + " (Efron 1987)" * (intervals.interval != "percentile")
    scope = "cover the choice of years" if draws.covers_years else "hold the observed years fixed"
    yield f"We calculated {level} {kind} from {len(draws):,} {source}; these {scope}."
    if failed := int(intervals.values[metric].isna().sum()):
        yield f"Of these, {failed:,} gave no value of {metric} and were left out."
    if (overall := intervals.overall.loc[metric])["se"] > 0:
        plots = " and each group of plots" if overall["plots"] >= 0 else ""
        yield (
            f"The {level} overall intervals also allow for which years were observed. They come from a jackknife that "
            f"left out each year{plots} in turn and refitted every rate, with Student's t on {overall['df']:.3g} "
            "degrees of freedom, and they treat years as independent."
        )
