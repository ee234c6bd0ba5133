"""The fitted form of ``[rates.NAME]``."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ipmstats.errors import LimitError, ModelError, listing
from ipmstats.model.expression import Expression
from ipmstats.model.factors import Factor
from ipmstats.model.families import FAMILIES
from ipmstats.model.formula import Formula, parse_formula, parse_terms, split_formula
from ipmstats.model.keys import Section
from ipmstats.model.r_spellings import remedy_for_key
from ipmstats.model.responses import family_and_link, parse_response, refuse_r_keys

MAX_POINTS = 100
MAX_CANDIDATES = 256
DETECTION = "detection"

_COMMON_KEYS = (
    "formula", "family", "link", "data", "where", "outcome", "weights", "offset", "truncate", "fixed",
    "method", "points", "candidates", "priors", "per", "groups", "detection",
)  # fmt: skip
# mgcv's ways to choose the smoothness. The first two are ours.
_OF_MGCV = ("REML", "fREML", "ML", "GCV.Cp", "GACV.Cp", "P-REML", "P-ML")
_FAMILY_KEYS = tuple(
    dict.fromkeys(key for family in FAMILIES.values() for key in (*family.parameters[1:], *family.known))
)


@dataclass(frozen=True)
class RegressionSpec:
    """One fitted rate.

    formulas: the right side for each parameter of the family, ``mu`` first.
    known: an expression for each parameter that is data, such as ``trials``.
    per: the exposure or the trials of a count, such as the seeds behind some recruits. The rate is for one unit of it.
    average_groups: whether kernels average over the random effects that nothing else sets; None if it is not said.
    content: the keys as they were written, without ``candidates``.
    detection: for a survival rate, the regression of being seen at a census, among those that are alive.
    """

    name: str
    family: str
    link: str
    response: Expression
    formulas: Mapping[str, Formula]
    known: Mapping[str, Expression]
    data: str | None
    where: Expression | None
    outcome: str | None
    weights: Expression | None
    per: Expression | None
    average_groups: bool | None
    truncate: tuple[float, float] | None
    fixed: Mapping[str, float]
    method: str | None
    points: int | None
    priors: Mapping[str, Any]
    place: str = field(compare=False)
    content: Mapping[str, Any] = field(compare=False)
    candidates: tuple[RegressionSpec, ...] = ()
    detection: RegressionSpec | None = None

    @property
    def formula(self) -> str:
        return " ".join(self.content["formula"].split())

    @property
    def left(self) -> str:
        """The left side as it was written, which for cbind() or a proportion is not the response."""
        return split_formula(self.content["formula"], self.place)[0]

    @property
    def factors(self) -> tuple[Factor, ...]:
        """Every factor that is made of data, and so not of the fitted mean."""
        found = (factor for formula in self.formulas.values() for factor in formula.factors)
        return tuple(dict.fromkeys(factor for factor in found if "mu" not in factor.expression.names))

    @property
    def variables(self) -> frozenset[str]:
        """The names that a prediction needs."""
        return frozenset(name for expression in self._expressions() for name in expression.names)

    @property
    def inputs(self) -> frozenset[str]:
        """Its variables, and the columns that group its random effects."""
        return self.variables.union(*self.group_columns.values())

    @property
    def groups(self) -> tuple[str, ...]:
        return tuple(self.group_columns)

    @property
    def group_columns(self) -> dict[str, tuple[str, ...]]:
        return {random.group: random.columns for formula in self.formulas.values() for random in formula.random}

    @property
    def categorical(self) -> frozenset[str]:
        """The columns that are in C() or are groups."""
        coded = (factor.column for factor in self.factors if factor.kind == "C" and factor.column)
        return frozenset(coded).union(
            *self.group_columns.values(), self.detection.categorical if self.detection else ()
        )

    @property
    def columns(self) -> dict[str, str]:
        """Each column that fitting reads, with a place that uses it."""
        places: dict[str, str] = {}
        for expression in (self.response, *self._expressions(), self.weights, self.per, self.where):
            for name in sorted(expression.names) if expression else ():
                places.setdefault(name, expression.place)  # type: ignore[union-attr]
        for columns in self.group_columns.values():
            places |= {name: self.response.place for name in columns if name not in places}
        return (self.detection.columns if self.detection else {}) | places

    def _expressions(self) -> list[Expression]:
        return [*(factor.expression for factor in self.factors), *self.known.values()]

    def variant(self, overrides: object, place: str) -> RegressionSpec:
        """This rate with some keys overridden. Text stands for a formula, whose left side may be left out."""
        keys = Section(place, {"formula": overrides} if isinstance(overrides, str) else overrides)
        if "candidates" in keys or keys.text("data", self.data) != self.data:
            raise ModelError(f"{place}: a candidate cannot have its own 'data' or 'candidates'. Remove the key.")
        content = dict(self.content)
        if (family := family_and_link(keys)[0] if "family" in keys else self.family) != self.family:
            # What belongs to the old family alone is not inherited.
            info = FAMILIES[family]
            foreign = set(_FAMILY_KEYS) - {*info.parameters, *info.known}
            foreign |= set() if info.links == FAMILIES[self.family].links else {"link"}
            content = {key: value for key, value in content.items() if key not in foreign}
        # R's name for the criterion changes nothing, so it is inherited only if it suits the new formula.
        criterion = content.pop("method") if content.get("method") in _OF_MGCV else None
        if keys.text("method", None) == "laplace":
            content.pop("points", None)
        content |= keys.content
        left, right = split_formula(keys.text("formula", self.formula), keys.at("formula"))
        if not left:
            content["formula"] = f"{self.left} ~ {right}"
        spec = _parse(self.name, place, content)
        if criterion and "method" not in content and _has_smooth(spec) == _has_smooth(self):
            return replace(spec, content={**spec.content, "method": criterion})
        return spec


def parse_regression(name: str, content: Mapping[str, object]) -> RegressionSpec:
    keys = Section(f"rates.{name}", content)
    spec = _parse(name, keys.place, keys.content)
    listed = keys.items("candidates", ())
    if len(listed) > MAX_CANDIDATES:
        raise LimitError(f"{keys.at('candidates')}: more than {MAX_CANDIDATES} candidates. List fewer.")
    places = (f"{keys.at('candidates')}[{number}]" for number in range(1, len(listed) + 1))
    return replace(spec, candidates=tuple(map(spec.variant, listed, places)))


def _parse(name: str, place: str, content: Mapping[str, object]) -> RegressionSpec:
    refuse_r_keys(Section(place, content))
    keys = Section(place, content, (*_COMMON_KEYS, *_FAMILY_KEYS))
    family, link, response, known, weights, per = parse_response(keys)
    info = FAMILIES[family]
    for key in _FAMILY_KEYS:
        if key in keys and key not in (own := (*info.parameters[1:], *info.known)):
            others = f"Besides its mean it has: {listing(own)}.{remedy_for_key(family, key)}"
            keys.fail(key, f"the {family} family has no {key}. {others}")
    mean = parse_terms(keys.text("formula"), keys.at("formula"))
    if offset := keys.expression("offset", None):
        mean = replace(mean, offsets=(*mean.offsets, Factor("offset", offset, (), f"offset({offset})")))
    if "mu" in mean.names:
        keys.fail("formula", "'mu' stands for the fitted mean. Derive that column under another name.")
    method, points = _integration_method(keys)
    spec = RegressionSpec(
        name=name,
        family=family,
        link=link,
        response=response,
        formulas={"mu": mean} | {parameter: _parameter_formula(keys, parameter) for parameter in info.parameters[1:]},
        known=known,
        data=keys.text("data", None),
        where=keys.expression("where", None),
        outcome=keys.text("outcome", None),
        weights=weights,
        per=per,
        average_groups=keys.choice("groups", ("average", "zero")) == "average" if "groups" in keys else None,
        truncate=truncation_bounds(keys, family),
        fixed=dict(_fixed_coefficients(keys.section("fixed"))),
        method=method,
        points=points,
        priors=copy.deepcopy(dict(keys.section("priors").content)),
        place=place,
        content=copy.deepcopy({key: value for key, value in keys.content.items() if key != "candidates"}),
    )
    spec = _with_detection(spec, keys) if DETECTION in keys else spec
    _check_criterion(spec, keys)
    return spec


def _has_smooth(spec: RegressionSpec) -> bool:
    return any(factor.smooth for each in (spec, spec.detection) if each for factor in each.factors)


def _check_criterion(spec: RegressionSpec, keys: Section) -> None:
    """R's names for how a fit is made are taken where they describe ours."""
    if (method := keys.content.get("method")) not in _OF_MGCV:
        return
    if _has_smooth(spec):
        if method not in _OF_MGCV[:2]:
            keys.fail("method", f"the smoothness is always chosen by REML, and not by {method}. Remove this key.")
    elif method != "ML":
        keys.fail("method", "a rate with no penalised smooth is always fitted by maximum likelihood. Remove this key.")


def _with_detection(spec: RegressionSpec, keys: Section) -> RegressionSpec:
    if spec.family != "bernoulli":
        keys.fail(DETECTION, 'this key is for a rate of survival, with family = "bernoulli".')
    if spec.method == "quadrature":
        keys.fail(DETECTION, "with this key, random effects are integrated by Laplace's method. Remove 'method'.")
    formula = _parameter_formula(keys, DETECTION)
    if "mu" in formula.names:
        keys.fail(DETECTION, "this formula cannot use the fitted mean. Name the columns that it depends on.")
    prefix = f"{DETECTION}."
    fixed = {name: x for name, x in spec.fixed.items() if not name.startswith(prefix)}
    detection = replace(
        spec,
        link="logit",
        formulas={"mu": formula},
        where=None,
        weights=None,
        fixed={name.removeprefix(prefix): x for name, x in spec.fixed.items() if name not in fixed},
        priors={},
        place=keys.at(DETECTION),
    )
    return replace(spec, fixed=fixed, detection=detection)


def _parameter_formula(keys: Section, parameter: str) -> Formula:
    text = keys.content.get(parameter, "~ 1")
    if not isinstance(text, str):
        keys.fail(
            parameter,
            f'expected a formula, as in "~ size", not {text!r}. To hold it at a value, write '
            f'fixed = {{ "{parameter}.Intercept" = ... }}, on the scale of its link.',
        )
    left, formula = parse_formula(text, keys.at(parameter))
    if left is not None:
        keys.fail(parameter, f'this formula has no left side. Write "~ {formula}".')
    if any("mu" in factor.expression.names for random in formula.random for term in random.terms for factor in term):
        keys.fail(parameter, "the fitted mean cannot have a random slope. Use a column, as in (size | year).")
    for term in (*formula.terms, *((offset,) for offset in formula.offsets)):
        uses_mu = any("mu" in factor.expression.names for factor in term)
        if uses_mu and (len(term) > 1 or term[0].kind != "value" or term[0].column != "mu"):
            keys.fail(parameter, 'the fitted mean can only be a term by itself, as in "~ mu" or "~ mu + age".')
    return formula


def _integration_method(keys: Section) -> tuple[str | None, int | None]:
    of_mgcv = keys.content.get("method") in _OF_MGCV
    method = None if of_mgcv else keys.choice("method", ("laplace", "quadrature"), None)
    points = keys.integer("points", None, least=1)
    if points is not None and method == "laplace":
        keys.fail("points", 'only method = "quadrature" has points. Remove one of the two keys.')
    if points is not None and points > MAX_POINTS:
        raise LimitError(f"{keys.at('points')}: at most {MAX_POINTS} points are allowed; 25 are usually enough.")
    return "quadrature" if points is not None else method, points


def truncation_bounds(keys: Section, family: str) -> tuple[float, float] | None:
    if "truncate" not in keys:
        return (0.0, math.inf) if family == "truncated_normal" else None
    return keys.bounds("truncate")


def _fixed_coefficients(keys: Section) -> Iterator[tuple[str, float]]:
    for key, value in keys.content.items():
        if isinstance(value, Mapping):  # TOML reads an unquoted sigma.size as a table.
            yield from ((f"{key}.{name}", number) for name, number in _fixed_coefficients(keys.section(key)))
        else:
            yield str(key), keys.number(key)
