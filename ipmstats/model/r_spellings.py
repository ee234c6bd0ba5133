"""What an R user types, turned into our own spelling where it can mean just what it does in R.

Anything else is refused with the text to write instead. Text that has none of R's spellings comes back unchanged.
"""

from __future__ import annotations

import keyword
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, NoReturn

from ipmstats.model.operations import CENTRE, SPREAD

Fail = Callable[[str], NoReturn]

_MOST_IN_A_RANGE = 1_000
_MOST_CHARACTERS = 100_000

_TOKEN = re.compile(
    r"""\s*(?:(?P<quoted>'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`)
    |(?P<number>(?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:[eE][-+]?\d+)?L?)
    |(?P<name>(?:and|or|not)(?=\.\d)|(?:[\w.]|[^\x00-\x7f\s])+)
    |(?P<symbol>%in%|%/%|%%|\*\*|//|&&|\|\||[=!<>]=|\S))""",
    re.VERBOSE | re.DOTALL,
)
_SYMBOLS = {"^": "**", "&": " and ", "&&": " and ", "|": " or ", "||": " or "}
_INFIX = ("%in%", "%%", "%/%")
_ENDS_A_NEGATION = {"&", "&&", "|", "||", "and", "or", ","}
_LOOSER_THAN_INFIX = _ENDS_A_NEGATION | {"*", "/", "//", "%", "==", "!=", "<", "<=", ">", ">=", "=", "!", "not", "in"}
_OUR_KEYWORDS = ("and", "or", "not", "in", "is", "if", "else", "for", "True", "False", "None")

_SAME = {
    "ifelse": "where", "is.na": "isna", "pmin": "min", "pmax": "max", "ceiling": "ceil", "plogis": "logistic",
    "qlogis": "logit", "pnorm": "normal_cdf",
}  # fmt: skip
# In these remedies {0} is the first argument.
_REFUSED = {
    "cbind": 'cbind() can only be the whole left side of a formula, with family = "binomial"',
    "trials": 'take it out of the formula, and give per = "{0}"',
    "weights": 'take it out of the formula, and give weights = "{0}"',
    "sd": "write scale({0}) in a formula, or give the SD as a number",
    "median": "give the median of {0} as a number",
    "length": "write sum(1) for the number of rows, or sum(notna({0})) for those with a value",
    "is.finite": "write fillna(abs({0}) < 1e300, 0)",
    "isTRUE": "write fillna({0}, 0)",
    "if_else": "write ifelse in place of if_else",
    "cut": "write a term for each break, as in I({0} > 2) + I({0} > 5)",
    "ordered": "write factor({0}), which gives the same fit with other contrasts",
    **dict.fromkeys(("factor", "as.factor", "as.character"), "only a whole term can be a factor. Write {0} itself"),
}
FUNCTION_NAMES = (*_SAME, *_REFUSED, "scale")


class _Token(NamedTuple):
    """A word, a symbol, a bracket or a call. The last two have their ``arguments``, and a call its ``word``."""

    kind: str
    word: str
    written: str  # With any space before it, as has the translation.
    ours: str
    arguments: Sequence[Sequence[_Token]] = ()


def _written(tokens: Sequence[_Token]) -> str:
    return "".join(token.written for token in tokens).strip()


def _read(text: str, fail: Fail | None) -> list[_Token] | None:
    """The outermost tokens, translated if there is a way to ``fail``. None if a bracket is left open."""
    levels: list[list[_Token]] = [[]]
    for match in _TOKEN.finditer(text.rstrip()):
        kind = str(match.lastgroup)
        token = _Token(kind, match[kind], match[0], match[0].replace(match[kind], _our_word(kind, match[kind])))
        if token.word in ("(", "[", "{"):
            levels.append([token])
        elif token.word in (")", "]", "}") and len(levels) > 1:
            opening, *inside = levels.pop()
            last = levels[-1][-1] if levels[-1] else opening
            is_call = opening.word == "(" and last.kind == "name" and last.word not in _OUR_KEYWORDS
            parts = [*([levels[-1].pop()] if is_call else []), opening, *inside, token]
            kind, word = ("call", last.word) if is_call else ("bracket", "")
            whole = _Token(kind, word, "".join(part.written for part in parts), "", _split(inside, ","))
            if fail is not None:
                ours = _call(whole, fail) if is_call else None
                if ours is None:
                    start = last.written.replace(word, _SAME.get(word, word)) if is_call else ""
                    ours = start + opening.written + _sequence(inside, fail) + token.written if word != "c" else ""
                if len(ours) > _MOST_CHARACTERS:
                    fail("this is too long once written out. Derive columns for its parts")
                whole = whole._replace(ours=ours)
            levels[-1].append(whole)
        else:
            levels[-1].append(token)
    return levels[0] if len(levels) == 1 else None


def _split(tokens: Sequence[_Token], separator: str) -> list[list[_Token]]:
    parts: list[list[_Token]] = [[]]
    for token in tokens:
        if token.word == separator:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts if tokens else []


def _our_word(kind: str, word: str) -> str:
    if kind == "name" and ("." in word or (keyword.iskeyword(word) and word not in _OUR_KEYWORDS)):
        return f"`{word}`"
    if kind == "name":
        return {"TRUE": "True", "FALSE": "False"}.get(word, word)
    return word.removesuffix("L") if kind == "number" else _SYMBOLS.get(word, word)


# Expressions


def translate_expression(text: str, fail: Fail) -> str:
    """Our spelling of an expression, bracketed wherever R's precedence differs from ours."""
    tokens = _read(text, fail)
    return text if tokens is None else _sequence(tokens, fail)


def _sequence(tokens: Sequence[_Token], fail: Fail) -> str:
    """R's ! reaches as far as the next & or |, and its %...% operators bind tighter than * and /."""
    text, negations, start = "", 0, 0
    for i, token in enumerate(tokens):
        if token.word == "$" and i + 1 < len(tokens):
            fail(f"write {tokens[i + 1].word} by itself. Columns come from the table that 'data' names")
        if token.word == "in" and i + 1 < len(tokens) and tokens[i + 1].word == "c":
            fail(f"write %in% {tokens[i + 1].written.strip()}")
        adds = token.word in ("+", "-") and i > start and tokens[i - 1].kind != "symbol"
        if not (adds or token.word in _LOOSER_THAN_INFIX):
            continue
        text, start = text + _infix(tokens[start:i], fail), i + 1
        if token.word in _ENDS_A_NEGATION:
            text, negations = text + ")" * negations, 0
        text, negations = (text + " (not ", negations + 1) if token.word == "!" else (text + token.ours, negations)
    return text + _infix(tokens[start:], fail) + ")" * negations


def _infix(tokens: Sequence[_Token], fail: Fail) -> str:
    cuts = [i for i, token in enumerate(tokens) if token.word in _INFIX]
    text = _operand(tokens[: cuts[0]] if cuts else tokens, fail)
    for cut, end in zip(cuts, [*cuts[1:], len(tokens)], strict=False):
        right = tokens[cut + 1 : end]
        if not (text.strip() and right):
            fail(f"{tokens[cut].word} needs a value on each side")
        if tokens[cut].word != "%in%":
            text = f" (({text}) {'%' if tokens[cut].word == '%%' else '//'} ({_operand(right, fail)}))"
            continue
        listed = _members(right, fail)
        known = [member for member in listed if member != "NA"]
        # Unlike our 'in', R's is never missing.
        is_in = f"fillna(({text}) in [{', '.join(known)}], {int(known != listed)})"
        text = f" {is_in}" if known else f" isna({text})"
    return text


def _operand(tokens: Sequence[_Token], fail: Fail) -> str:
    for token in tokens:
        if token.kind == "call" and token.word == "c":
            fail(f"c() can only follow %in%. To test for any of these, write x %in% {token.written.strip()}")
    return "".join(token.ours for token in tokens)


def _members(tokens: Sequence[_Token], fail: Fail) -> list[str]:
    first, written = tokens[0], _written(tokens)
    if len(tokens) == 1 and first.kind == "call" and first.word == "c" and first.arguments and all(first.arguments):
        return [member for argument in first.arguments for member in _members(argument, fail)]
    if ends := re.fullmatch(r"\(?\s*(-?\d{1,15})L?\s*:\s*(-?\d{1,15})L?\s*\)?", written):
        low, high = sorted(map(int, ends.groups()))
        if high - low >= _MOST_IN_A_RANGE:
            fail(f"a range can have up to {_MOST_IN_A_RANGE:,} values. Write x >= {low} & x <= {high}")
        return [str(number) for number in range(low, high + 1)]
    value = tokens[len(tokens) > 1 and first.word == "-" :]
    is_text = value[0].kind == "quoted" and value[0].word[0] != "`"
    if len(value) > 1 or not (is_text or value[0].kind == "number" or value[0].word in ("TRUE", "FALSE", "NA")):
        fail(f"%in% needs the values themselves, as in c(1998, 1999) or 1998:2003. Row by row, write x == {written}")
    return [_operand(tokens, fail).strip()]


def _arguments(call: _Token) -> tuple[list[Sequence[_Token]], dict[str, Sequence[_Token]]]:
    """Those that are given by position, and those given by name."""
    named = {each[0].word: each[2:] for each in call.arguments if len(each) > 2 and each[1].word == "="}
    return [each for each in call.arguments if not (len(each) > 2 and each[1].word == "=")], named


def _flag(tokens: Sequence[_Token]) -> bool | None:
    return {"TRUE": True, "T": True, "FALSE": False, "F": False}.get(_written(tokens))


def _call(call: _Token, fail: Fail) -> str | None:
    """The translation of a call, or None if no more than its name changes."""
    name, (given, named) = call.word, _arguments(call)
    first = _written(given[0]) if given else "x"
    if name in _REFUSED:
        fail(_REFUSED[name].format(first))
    if name == "ifelse" and not named:
        parts = ("0 / 0" if _written(each) == "NA" else _sequence(each, fail) for each in given)
        return f" where({', '.join(parts)})"
    if name == "scale" and given:
        return _scale(given, named, fail)
    if name in ("sum", "mean") and len(given) == 1 and named.keys() == {"na.rm"}:
        if not _flag(named["na.rm"]):
            fail(f"{name}() always skips missing values. Write {name}({first})")
        return f" {name}({_sequence(given[0], fail)})"
    if name in ("pmin", "pmax") and "na.rm" in named:
        fail(f"leave out na.rm, and say what a missing value counts as: {name}(fillna({first}, 0), ...)")
    if name in ("as.numeric", "as.integer") and len(call.arguments) == 1:
        if len(given) == 1 and len(given[0]) == 1 and given[0][0].kind in ("name", "quoted"):
            same = first if name == "as.numeric" else f"trunc({first})"
            fail(f"R gives the codes of a factor here, and not its values. For the values, write {same}")
        return f" {'trunc' if name == 'as.integer' else ''}(1 * ({_sequence(call.arguments[0], fail)}))"
    rest = [*given[1:], *named.values()]
    if given and len(rest) == 1 and name == "log" and named.keys() <= {"base"}:
        x, base = _sequence(given[0], fail), _sequence(rest[0], fail).strip()
        return f" log{base}({x})" if base in ("2", "10") else f" (log({x}) / log({base}))"
    if given and len(rest) == 1 and name == "round":
        fail(f"round() takes one value. Write round(({first}) * 10^{_written(rest[0])}) / 10^{_written(rest[0])}")
    if "." in name and name not in _SAME and name[0] != ".":
        fail(f"there is no function '{name}'. Call functions by their bare names, as in log(size)")
    return None


def _scale(given: Sequence[Sequence[_Token]], named: Mapping[str, Sequence[_Token]], fail: Fail) -> str:
    options = dict(zip(("center", "scale"), given[1:], strict=False)) | dict(named)
    flags = {name: _flag(value) for name, value in options.items()}
    if len(given) > 3 or flags.pop("center", True) is not True or flags.keys() - {"scale"} or None in flags.values():
        fail(f"scale() takes only scale = FALSE. Write the numbers out, as in I(({_written(given[0])} - 2.5) / 1.2)")
    x = _sequence(given[0], fail)
    centred = f" (({x}) - {CENTRE}({x}))"
    return f" ({centred} / {SPREAD}({x}))" if flags.get("scale", True) else centred


# Formulas


def _whole_call(text: str) -> _Token | None:
    tokens = _read(text, None)
    return tokens[0] if tokens and len(tokens) == 1 and tokens[0].kind == "call" else None


def translate_terms(text: str, fail: Fail) -> str:
    """The right side of a formula without the names of R's packages."""
    tokens = _read(text, None) or []
    for before, token, after in zip([None, *tokens], tokens, [*tokens[1:], None], strict=False):
        if token.word == ".":
            fail("a dot does not stand for the other columns or terms. Write them out, as in size + age")
        if token.word == "%in%" and before and after:
            inner, outer = before.written.strip(), after.written.strip()
            fail(f"write {outer}:{inner} for nested terms, or I({inner} %in% {outer}) for a test")
        if token.word == "$" and after:
            fail(f"write {after.word} by itself. Columns come from the table that 'data' names")
    return re.sub(r"""('[^']*'|"[^"]*"|`[^`]*`)|\b(?:splines|stats|base|mgcv)::""", lambda found: found[1] or "", text)


def translate_factor(text: str, fail: Fail) -> str:
    """Our spelling of a term such as factor(year), or of a spline's arguments."""
    if (call := _whole_call(text)) is None or not (arguments := _arguments(call))[0]:
        return text
    name, (given, named) = call.word, arguments
    first, rest = _written(given[0]), [*given[1:], *named.values()]
    if name in ("factor", "as.factor"):
        if rest:
            fail(f"write factor({first}), or relevel(factor({first}), ref = 'LEVEL') to choose the reference level")
        return f"C({first})"
    if name == "relevel" and len(rest) == 1:
        inner = _whole_call(first)
        column = translate_factor(first, fail)[2:-1] if inner and inner.word in ("factor", "as.factor") else first
        if (level := _written(rest[0]))[:1] not in ("'", '"'):
            fail(f"R takes a number here as a position. Name the level, as in relevel({first}, ref = '{level}')")
        return f"C({column}, Treatment({level}))"
    if name == "poly" and "raw" in named:
        degree = "".join(_written(each) for each in (*given[1:], named.get("degree", ())))
        if _flag(named["raw"]) is not False:
            powers = range(2, int(degree) + 1 if re.fullmatch(r"\d", degree) else 3)
            base = first if len(given[0]) == 1 else f"({first})"
            terms = [first if len(given[0]) == 1 else f"I({first})", *(f"I({base}^{power})" for power in powers)]
            fail(f"write ({' + '.join(terms)}) for raw powers")
        return f"poly({first}, {degree})"
    if name not in ("ns", "bs"):
        return text
    parts = [_written(each) for each in given]
    for key, value in named.items():
        listed = [_written(each) for each in value[0].arguments] if value[0].word == "c" and len(value) == 1 else None
        if key == "Boundary.knots" and listed and len(listed) == 2:
            parts += [f"lower_bound={listed[0]}", f"upper_bound={listed[1]}"]
        elif key == "knots" and value[0].kind != "bracket":
            parts.append(f"knots=[{', '.join(listed or [_written(value)])}]")
        else:
            parts.append(f"{key}={_written(value)}")
    return f"{name}({', '.join(parts)})" if len(parts) >= len(call.arguments) else text


def successes_and_trials(left: str, fail: Fail) -> tuple[str, str] | None:
    """The two as expressions, if the left side of a formula is cbind(successes, failures)."""
    if (call := _whole_call(left)) is None or call.word != "cbind":
        return None
    if len(call.arguments) != 2 or _arguments(call)[1] or not all(call.arguments):
        fail("write cbind(successes, failures), with two counts and no names")
    won, lost = call.arguments
    if len(won) == 1 and len(lost) == 3 and lost[1].word == "-" and _written(lost[2:]) == _written(won):
        return _written(won), _written(lost[:1])
    return _written(won), " + ".join(_written(x) if len(x) == 1 else f"({_written(x)})" for x in (won, lost))


# Families and the other arguments of R's fitting functions

_FAMILIES = {
    "gaussian": "normal", "Gamma": "gamma", "nbinom2": "negative_binomial", "nb": "negative_binomial",
    "negbinomial": "negative_binomial", "truncated_poisson": "zero_truncated_poisson",
    "truncated_nbinom2": "zero_truncated_negative_binomial", "betabinomial": "beta_binomial", "beta_family": "beta",
    "t_family": "student_t", "student": "student_t", "JSU": "johnson_su", "scat": "student_t", "gaulss": "normal",
    "betar": "beta",
}  # fmt: skip
_HURDLE = 'a hurdle is two rates. Fit "y > 0 ~ ..." with family = "bernoulli", and "y ~ ..." with where = "y > 0" and '
_OTHER_FAMILIES = {
    "quasipoisson": 'it has no likelihood. Write family = "negative_binomial"',
    "quasibinomial": 'it has no likelihood. Write family = "beta_binomial"',
    "nbinom1": 'the nearest is family = "nbinom2", whose variance grows with the square of the mean',
    **dict.fromkeys(
        ("negative.binomial", "negbin"),
        'write family = "nbinom2". To hold theta, add fixed = { "theta.Intercept" = its log }',
    ),
    **dict.fromkeys(("ziP", "ziplss"), _HURDLE + 'family = "zero_truncated_poisson", and multiply them'),
    **dict.fromkeys(("tw", "Tweedie", "tweedie"), "for amounts with zeros, " + _HURDLE + 'family = "gamma"'),
    "hurdle_poisson": _HURDLE + 'family = "zero_truncated_poisson", and multiply them',
    "hurdle_negbinomial": _HURDLE + 'family = "zero_truncated_negative_binomial", and multiply them',
    **dict.fromkeys(("shash", "SHASH"), 'the nearest is family = "sinh_arcsinh", whose parameters differ'),
    **dict.fromkeys(("SST", "ST3", "ST5"), 'the nearest is family = "skew_t", whose parameters differ'),
}
KEYS = {
    "subset": 'write where = "..." in its place',
    "dispformula": 'write sigma = "~ ..." for the log of an SD, theta for a negative binomial, or phi for a beta',
    "ziformula": 'write zero = "~ ...", with family = "zero_inflated_poisson" or "zero_inflated_negative_binomial"',
    "nAGQ": 'write method = "laplace" for nAGQ = 1, and otherwise points = 25',
    "REML": "remove it. Every fit is by maximum likelihood, as with REML = FALSE",
    "gamma": "remove it. Marginal likelihood chooses the smoothness. For a stiffer curve, lower its k",
    "select": "remove it. A smooth shrinks to a line and no further, so compare the submodels by AIC",
    "knots": 'set the ends in the term, as in s(day, bs="cc", lower_bound=0, upper_bound=365)',
    "discrete": "remove it. Rows that are alike are always merged",
    "random": "put the term in 'formula', as in size + (1 | year)",
    "na.action": "remove it. Each rate leaves out, and counts, the rows that are not complete for it",
}


def remedy_for_key(family: str, key: str) -> str:
    """What glmmTMB's users mean by a chance of zero in a family that has none, as a sentence after a space."""
    if key == "zero" and family in ("poisson", "negative_binomial"):
        return f' For extra zeros write family = "zero_inflated_{family}".'
    if key == "zero" and family.startswith("zero_truncated"):
        return f' Here {_HURDLE}family = "{family}", and multiply them.'
    return ""


def translate_family(text: str, link: str | None, fail: Fail) -> tuple[str, str | None]:
    """Our name for a family such as nbinom2 or binomial(link = 'probit'), and the link if one is given."""
    call = _whole_call(text)
    name = call.word if call else text
    if name in _OTHER_FAMILIES:
        fail(f"there is no family '{name}': {_OTHER_FAMILIES[name]}.")
    if call and call.arguments:
        given = re.fullmatch(r"""(?:link\s*=\s*)?['"]?([a-z]+)['"]?""", ",".join(map(_written, call.arguments)))
        if given is None or link not in (None, given[1]):
            fail(f'write family = "{name}", and any link once, as link = "...".')
        link = given[1]
    if name == "Gamma" and link != "log":
        fail("R's Gamma has the inverse link by default, and ours has only the log. Write \"Gamma(link = 'log')\".")
    return _FAMILIES.get(name, name), link
