"""The smooth forms of a regression, and the straight form of one that has smooths, as candidates to compare."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ipmstats.model.formula import Formula, Term, parse_terms
from ipmstats.model.operations import is_text
from ipmstats.model.regression import RegressionSpec
from ipmstats.model.smooths import is_smooth
from ipmstats.rates.rows import RowSelection

FEWEST_VALUES = 5


def smooth_candidates(spec: RegressionSpec, rows: RowSelection) -> list[dict[str, str]]:
    """Overriding keys: a smooth for each numeric variable of the mean, for all of them, and for ``sigma`` too."""
    if spec.fixed:  # They would name coefficients that are gone.
        return []
    # From the text, as the key 'offset' is inherited and must not be written out a second time.
    mean = parse_terms(spec.content["formula"], spec.response.place)
    curves, straight = _curves(spec, mean, rows), _straight(mean, spec.place)
    means = [_with(mean, {name: curve}) for name, curve in curves.items()] + [_with(mean, curves)]
    found = [{"formula": f"~ {formula}"} for formula in (*means, straight)]
    if (spread := spec.formulas.get("sigma")) is not None:
        own = _curves(spec, spread, rows) if spread.names else dict(list(_curves(spec, straight, rows).items())[:1])
        curved = _with(spread, own)
        found += [{"sigma": f"~ {formula}"} for formula in (curved, _straight(spread, spec.place)) if formula != spread]
        if own:
            found.append({"formula": f"~ {means[-1]}", "sigma": f"~ {curved}"})
    return found


def _term(text: str, place: str) -> Term:
    return parse_terms(f"~ 0 + {text}", place).terms[0]


def _curves(spec: RegressionSpec, formula: Formula, rows: RowSelection) -> dict[str, Term]:
    """A smooth for each numeric variable with enough values that has terms of its own, and is in no other term."""
    curves = {}
    for name in sorted(formula.names - spec.categorical - {"mu"}):
        terms = [term for term in formula.terms if any(name in factor.expression.names for factor in term)]
        if not terms or any(len(t) > 1 or is_smooth(t) or t[0].expression.names != {name} for t in terms):
            continue
        expression = terms[0][0].expression  # Such as log(size), which the smooth keeps.
        if expression.split_aggregates()[1]:
            expression = _term(f"`{name}`" if not name.isidentifier() else name, spec.place)[0].expression
        x = expression.evaluate(rows.columns([name]))
        if not is_text(x) and len(np.unique(x)) >= FEWEST_VALUES:
            curves[name] = _term(f"s({expression})", spec.place)
    return curves


def _with(formula: Formula, curves: dict[str, Term]) -> Formula:
    """The formula with each of these variables' own terms replaced by its smooth."""
    kept = [term for term in formula.terms if not term or term[0].expression.names.isdisjoint(curves)]
    return replace(formula, terms=(*kept, *curves.values()))


def _straight(formula: Formula, place: str) -> Formula:
    """The formula with a straight line for each smooth of one variable that is not cyclic."""
    terms = []
    for term in formula.terms:
        if is_smooth(term) and term[0].kind == "s" and ("bs", "cc") not in term[0].options:
            variable = term[0].text.removesuffix(f" in {term[0].smooth}")
            term = (*_term(variable, place), *term[1:])
        terms.append(term)
    return replace(formula, terms=tuple(dict.fromkeys(terms)))
