"""The family and the left side of a fitted rate, with the several ways to give successes out of trials."""

from __future__ import annotations

import functools
from typing import NamedTuple

from ipmstats.errors import listing
from ipmstats.model.expression import Expression
from ipmstats.model.families import FAMILIES, OF_TRIALS
from ipmstats.model.formula import split_formula
from ipmstats.model.keys import Section
from ipmstats.model.r_spellings import KEYS, successes_and_trials, translate_family

_PROPORTIONAL = ("poisson", "negative_binomial", "zero_inflated_poisson", "zero_inflated_negative_binomial", *OF_TRIALS)
_ROUNDING = 0.01  # A proportion times its trials may miss a whole number by this much.


class Response(NamedTuple):
    """What is fitted. With ``per``, the trials of a row are that, and those in ``known`` are the 1 of a prediction."""

    family: str
    link: str
    value: Expression
    known: dict[str, Expression]
    weights: Expression | None
    per: Expression | None


def family_and_link(keys: Section) -> tuple[str, str]:
    """The family under our name for it, and its link."""
    written = keys.text("family") if "family" in keys else keys.choice("family", FAMILIES)
    name, link = translate_family(written, keys.text("link", None), functools.partial(keys.fail, "family"))
    ours = Section(keys.place, {"family": name, "link": link})
    links = FAMILIES[ours.choice("family", FAMILIES)].links
    return name, ours.choice("link", links, links[0])


def refuse_r_keys(keys: Section) -> None:
    for key in sorted(KEYS.keys() & keys.content.keys()):
        keys.fail(key, f"this is R's argument: {KEYS[key]}.")


def parse_response(keys: Section) -> Response:
    family, link = family_and_link(keys)
    parse = functools.partial(Expression.parse, place=keys.at("formula"))
    left = split_formula(keys.text("formula"), keys.at("formula"))[0]
    counts = successes_and_trials(left, lambda problem: keys.fail("formula", f"{problem}."))
    value = parse(counts[0] if counts else left or "0")
    if not value.names:
        keys.fail("formula", 'put the response column on the left of the ~, as in "survived ~ size".')
    weights, per = keys.expression("weights", None), keys.expression("per", None)
    if per is not None and family not in _PROPORTIONAL:
        keys.fail("per", f"this is for counts whose mean is in proportion to it. Use one of {listing(_PROPORTIONAL)}.")
    if family not in OF_TRIALS:
        if counts:
            keys.fail("family", f'{left} counts successes and failures. Write "binomial" or "beta_binomial".')
        return Response(family, link, value, {}, weights, per)
    ways = [*(["cbind()"] if counts else []), *(key for key in ("trials", "per") if key in keys)]
    if len(ways) > 1:
        keys.fail(ways[-1], f"{ways[0]} has given the number of trials already. Remove this key.")
    if "trials" in keys:
        return Response(family, link, value, {"trials": keys.expression("trials")}, weights, None)
    if counts:
        per = parse(counts[1])
    elif per is None and weights is not None:
        value, weights, per = _successes(value, weights), None, weights
    elif per is None:
        if family == "binomial":
            return Response("bernoulli", link, value, {}, None, None)
        keys.fail("formula", f"give the number of trials, as in cbind({left}, trials - {left}) ~ ...")
    return Response(family, link, value, {"trials": parse("1")}, weights, per)


def _successes(share: Expression, trials: Expression) -> Expression:
    """A proportion times its trials. A product that is far from a whole number stays so, and the fit refuses it."""
    count = "where(n == 0, 0, where(abs(p * n - round(p * n)) <= rounding, round(p * n), p * n))"
    parts = {"p": share.tree, "n": trials.tree, "rounding": Expression.parse(str(_ROUNDING), share.place).tree}
    text = " * ".join(str(x) if x.tree.operation in ("name", "/") else f"({x})" for x in (share, trials))
    return Expression(Expression.parse(count, share.place).substitute(parts).tree, text, share.place)
