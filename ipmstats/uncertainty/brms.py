"""The names and scales that brms gives to the parameters of a regression. They are those of version 2.18."""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ipmstats.arrays import Array
from ipmstats.errors import DataError
from ipmstats.model.factors import Factor
from ipmstats.rates.design import Design
from ipmstats.rates.regression import Regression

_PARAMETERS = {"sigma": "sigma", "nu": "nu", "phi": "phi", "theta": "shape", "zero": "zi"}
_NOT_IN_BRMS = ("sinh_arcsinh", "johnson_su", "skew_t")
_SPELLING = str.maketrans(
    dict.fromkeys(" ()[],\"'?`", "") | {"+": "P", "-": "M", "*": "MU", "/": "D", "^": "E", "=": "EQ"}
)
_MOST_FACTORS = 4  # In an interaction, whose factors R may put in any order.
# Columns that keep our spelling of a term.
_PLAIN = (
    (r"b_(sigma|phi)_(.+)", r"\1.\2"),
    (r"b_(.+)", r"\1"),
    (r"sd_(.+)__(.+)", r"sd(\2|\1)"),
    (r"cor_(.+)__(.+)__(.+)", r"cor(\2,\3|\1)"),
    (r"r_(.+)\[(.+),(.+)\]", r"\3|\1[\2]"),
)


class Scale(NamedTuple):
    """How a column becomes one of our parameters. In ``words``, x is the column."""

    convert: Callable[[Array], Array]
    words: str


def link_scale(link: str, factor: float = 1.0) -> Scale:
    """For a parameter on its natural scale."""
    function = {"log": np.log, "logit": special.logit, "identity": np.asarray}[link]
    return Scale(lambda x: factor * function(x), f"{f'{factor:g} * ' * (factor != 1)}{link}(x)")


class BrmsTable:
    """The columns of one brms fit, as the parameters of one regression."""

    def __init__(self, regression: Regression, columns: Collection[str]) -> None:
        self.regression, spec = regression, regression.spec
        # For each of our parameters, brms's name, and the factor that takes its linear predictor to ours.
        self.parameters = {"mu": ("", 1.0)}
        if spec.family not in _NOT_IN_BRMS:
            self.parameters |= {name: (_PARAMETERS[name], 1.0) for name in regression.family.parameters[1:]}
        if spec.family == "gamma":
            self.parameters["sigma"] = ("shape", -0.5)
        if spec.family == "bernoulli" and not {"hu", "b_hu_Intercept"}.isdisjoint(columns):
            if spec.link != "logit":
                raise DataError(f'{spec.place}: the hurdle of brms has the logit link. Write link = "logit".')
            of_zeros = spec.response.tree.operation in ("==", "<", "<=", "not")
            self.parameters["mu"] = ("hu", 1.0 if of_zeros else -1.0)
        meanings = defaultdict(set)
        for column, name in self._spellings():
            for spelling in (column, re.sub(r"[^\w.]", ".", column)):  # The second is that of R's read.csv.
                meanings[spelling].add(name)
        self._names = {column: names.pop() for column, names in meanings.items() if len(names) == 1}

    def name(self, column: str) -> str:
        """The regression's parameter that a column holds. Nothing for "Intercept", which is of centred predictors."""
        if column in self._names or self.parameters["mu"][0]:
            return self._names.get(column, "")
        return next((match.expand(ours) for theirs, ours in _PLAIN if (match := re.fullmatch(theirs, column))), "")

    def is_needless(self, column: str) -> bool:
        """Whether brms writes it besides the parameters, or it is an effect of a group that kernels do not keep."""
        groups = (group for group in self.regression.spec.groups if group not in self.regression.kept)
        patterns = [r"Intercept(_[a-z]+)?", r"prior_.+", *(rf"r_{re.escape(x)}(__\w+)?[\[.].+" for x in groups)]
        return any(re.fullmatch(pattern, column) for pattern in patterns)

    def scale(self, column: str, name: str) -> Scale | None:
        """None if the column is on the scale of the parameter ``name`` already."""
        prefix = name.partition(".")[0]
        parameter = prefix if prefix in self.regression.linear and "." in name else "mu"
        theirs, factor = self.parameters.get(parameter, ("", 1.0))
        if not theirs:
            return None
        if column == theirs:
            return link_scale(self.regression.family.links[parameter], factor)
        if not re.match(rf"b_{theirs}_|sd_.+__{theirs}_|r_.+__{theirs}[\[.]", column):
            return None
        if parameter == "nu":
            if column != "b_nu_Intercept" or sum(x.startswith("nu.") for x in self.regression.parameter_names) > 1:
                raise DataError(
                    f"Column '{column}': brms models log(nu - 1) and {self.regression.spec.place} models log(nu), so "
                    "only a constant nu can be carried over. Fit nu ~ 1 in both."
                )
            return Scale(lambda x: np.logaddexp(0, x), "log(1 + exp(x))")
        factor = abs(factor) if column.startswith("sd_") else factor
        return None if factor == 1 else Scale(lambda x: factor * x, f"{factor:g} * x")

    def _spellings(self) -> Iterator[tuple[str, str]]:
        """Each name that brms may give to a parameter, with ours."""
        regression, names = self.regression, self.regression.parameter_names
        for parameter, (theirs, _) in self.parameters.items():
            linear, prefix = regression.linear[parameter], f"{theirs}_" * bool(theirs)
            for name, columns in zip(names[linear.coefficients], self._columns(linear.design), strict=True):
                yield from ((f"b_{prefix}{column}", name) for column in columns)
                if theirs and columns == ["Intercept"]:
                    yield theirs, name
            for part in regression.random:
                if part.parameter != parameter:
                    continue
                group, effects = part.group, self._columns(part.design)
                for name, columns in zip(names[part.sds], effects, strict=True):
                    yield from ((f"sd_{group}__{prefix}{column}", name) for column in columns)
                for name, pair in zip(names[part.correlations], itertools.combinations(effects, 2), strict=True):
                    for a, b in (*itertools.product(*pair), *itertools.product(*pair[::-1])):
                        yield f"cor_{group}__{prefix}{a}__{prefix}{b}", name
                modes = itertools.product(regression.kept.get(group, ()), effects)
                for name, (level, columns) in zip(names[part.modes or slice(0)], modes, strict=True):
                    label = re.sub(r"\s", ".", level.replace(":", "_") if ":" in group else level)
                    yield from ((f"r_{group}{f'__{theirs}' * bool(theirs)}[{label},{x}]", name) for x in columns)

    def _columns(self, design: Design) -> list[list[str]]:
        """For each column of a design, the names that brms may give it."""
        found = []
        for name, term in zip(design.names, design.terms, strict=True):
            parts = re.fullmatch(":".join(rf"{re.escape(factor.label)}(?:\[(.*?)\])?" for factor in term), name)
            if not term or parts is None or len(term) > _MOST_FACTORS:
                found.append([] if term else ["Intercept"])
                continue
            factors = [_factor_names(factor, suffix) for factor, suffix in zip(term, parts.groups(), strict=True)]
            orders = (order for each in itertools.product(*factors) for order in itertools.permutations(each))
            found.append([":".join(order).translate(_SPELLING) for order in orders])
        return found


def _factor_names(factor: Factor, suffix: str | None) -> list[str]:
    """Those in R's model matrix. There are none for a column that may differ from ours, as a spline's knots may."""
    label = factor.label.replace("**", "^")
    if factor.kind == "poly":
        return [label if dict(factor.options)["degree"] == 1 else f"{label}{int(suffix or 0) + 1}"]
    if factor.kind not in ("value", "C") or "sum" in dict(factor.options):
        return []
    if suffix is None:
        return [label, f"{label}TRUE"]
    column = str(factor.expression)
    labels = [label, column, f"factor({column})", f"as.factor({column})"] if factor.kind == "C" else [label]
    return [each + suffix.removeprefix("T.") for each in labels]
