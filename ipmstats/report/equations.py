"""A fitted model written out as equations."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from ipmstats.kernels.vital import VitalRates
from ipmstats.model.formula import Term, term_label
from ipmstats.model.rates import rate_in_words
from ipmstats.model.smooths import is_smooth
from ipmstats.model.states import Trait
from ipmstats.rates.regression import Regression


def equations(vital: VitalRates, values: Mapping[str, float]) -> str:
    model, lines = vital.description, []
    lines.append(f"n(x', t + 1) = sum over x of K(x', x) n(x, t),  where K = {' + '.join(model.paths)}")
    lines += ["K is that of year t's type."] * (len(vital.years) > 1)
    lines += [
        f"Each distribution of {name} is put on its mesh with eviction = {state.eviction!r}."
        for name, state in model.states.items()
        if isinstance(state, Trait)
    ]
    lines.append("")
    for path in model.paths.values():
        rate = f"({path.rate})" if path.rate.tree.operation in ("+", "-") else str(path.rate)
        factors = [rate, *(f"{name}({state}' | x)" for state, name in path.next.items())]
        stages = f"{path.source} to {path.target}, " * (len(model.stages) > 1)
        lines.append(f"{path.name} = {' * '.join(factors)}    [{stages}{'births' if path.birth else 'survival'}]")
    lines += [f"{name} = sum over the population of {total}" for name, total in model.totals.items()]
    lines.append("")
    for name, spec in model.rates.items():
        if name in vital.regressions:
            lines += _regression(name, vital.regressions[name], values)
        else:
            lines.append(f"{name} = {rate_in_words(spec)}" + (f" = {values[name]:.5g}" if name in values else ""))
    return "\n".join([*lines, *(f"{name} = {values[name]:.5g}" for name in model.parameters)])


def _regression(name: str, regression: Regression, values: Mapping[str, float]) -> list[str]:
    spec, family = regression.spec, regression.family
    own = [values[f"{name}.{parameter}"] for parameter in regression.parameter_names]
    lines = [f"{name}: {spec.response} ~ {family.name}({', '.join(family.parameters)})"]
    for parameter, part in regression.linear.items():
        terms = [
            f"{x:+.5g}" + ("" if term == "Intercept" else f" {term}")
            for term, x in zip(part.design.names, own[part.coefficients], strict=True)
        ][: part.design.curves[0].columns.start if part.design.curves else None]
        terms += [f"+ {term_label(term)}" for term in spec.formulas[parameter].terms if is_smooth(term)]
        terms += [f"+ {offset.text}" for offset in spec.formulas[parameter].offsets]
        terms += [f"+ {_effect(parameter, group)}" for owner, group in regression.effect_columns if owner == parameter]
        link = family.links[parameter]
        right = " ".join(f"{term[0]} {term[1:].lstrip()}" for term in terms).removeprefix("+ ")
        right = f"-{right[2:]}" if right.startswith("- ") else right
        lines.append(f"    {parameter if link == 'identity' else f'{link}({parameter})'} = {right}")
    for random in regression.random:
        sds = ", ".join(f"{sd:.4g} ({term})" for term, sd in zip(random.design.names, own[random.sds], strict=True))
        lines.append(f"    {_effect(random.parameter, random.group)} is normal with SD {sds}")
    for term in dict.fromkeys(term for formula in spec.formulas.values() for term in formula.terms):
        lines += _smooth(regression, term) if is_smooth(term) else ()
    lines += [f"    This is the mean for one unit of {spec.per}."] if spec.per else []
    lines += ["    The kernel is the average over any b that nothing else sets."] if spec.average_groups else []
    return lines


def _effect(parameter: str, group: str) -> str:
    return f"b[{group}]" if parameter == "mu" else f"b_{parameter}[{group}]"


def _smooth(regression: Regression, term: Term) -> Iterator[str]:
    kind = "a penalised cubic spline" if term[0].kind == "s" else "a penalised product of cubic splines"
    yield f"    {term_label(term)} is {kind}, whose coefficients are among the parameters."
    for factor in (factor for factor in term if factor.smooth):
        basis = regression.bases[factor]
        knots = ", ".join(f"{knot:.4g}" for knot in basis.constants["knots"])
        if ("bs", "tp") in factor.options:
            knots = f"those of a thin-plate basis, from {knots.partition(',')[0]} to {knots.rpartition(' ')[2]}"
        yield f"        Its knots in {factor.expression} are {knots}. Beyond them it {basis.spline.beyond}."
