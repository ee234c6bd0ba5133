"""The submodels of a formula that respect marginality."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

from ipmstats.errors import LimitError
from ipmstats.model.expression import Node
from ipmstats.model.formula import Term, parse_terms, term_label
from ipmstats.model.regression import MAX_CANDIDATES, RegressionSpec


def submodel_formulas(spec: RegressionSpec) -> list[str]:
    """Each formula in which a term comes with all that are marginal to it, as a is to a:b and x to I(x**2).

    The intercept, offsets and random terms always stay, as do fixed coefficients and slopes that vary at random.
    """
    # From the text, as the key 'offset' is inherited and must not be written out a second time.
    full = parse_terms(spec.content["formula"], spec.response.place)
    powers = {term: _powers(term) for term in full.terms}
    slopes = {frozenset(term) for random in full.random for term in random.terms}
    fixed = {_without_levels(name) for name in spec.fixed}
    pinned = [t for t in full.terms if not t or frozenset(t) in slopes or _without_levels(term_label(t)) in fixed]
    subsets = [{term for term in full.terms if any(powers[term] <= powers[other] for other in pinned)}]
    for term in sorted(full.terms, key=lambda term: powers[term].total()):
        if term in subsets[0]:
            continue
        margins = {other for other in full.terms if powers[other] < powers[term]}
        subsets += [subset | {term} for subset in subsets if margins <= subset]
        if len(subsets) > MAX_CANDIDATES:
            raise LimitError(
                f"{spec.response.place}: it has more than {MAX_CANDIDATES} submodels. Start from fewer terms, "
                "or list the candidates."
            )
    chosen = (tuple(term for term in full.terms if term in subset) for subset in subsets if subset)
    return [f"{spec.left} ~ {replace(full, terms=terms)}" for terms in chosen]


def _without_levels(name: str) -> str:
    """'C(year)[T.1999]:size' as 'C(year):size'."""
    first, *rest = name.replace(" ", "").split("[")
    return first + "".join(piece.partition("]")[2] for piece in rest)


def _powers(term: Term) -> Counter[object]:
    powers: Counter[object] = Counter()
    for factor in term:
        if factor.kind in ("value", "center", "standardize"):
            powers += _monomial(factor.expression.tree)
        else:
            powers[factor] += 1
    return powers


def _monomial(node: Node) -> Counter[object]:
    """The power of each part in a product such as I(size**2 * age). Centring a part does not change it."""
    match node:
        case Node("I", (inner,)) | Node("-", (inner, Node("mean" | "number"))):
            return _monomial(inner)
        case Node("*", (left, right)):
            return _monomial(left) + _monomial(right)
        case Node("**", (base, Node("number", _, power))) if power >= 1 and power.is_integer():
            return Counter({part: count * int(power) for part, count in _monomial(base).items()})
        case Node("number"):
            return Counter()
    return Counter([node])
