"""Which warnings could change the answer, and in what order to read them.

The order comes from a warning's code and its measured effect, and never from its text.
"""

from __future__ import annotations

import textwrap
from collections.abc import Iterable

from ipmstats.errors import Notice

# With any of these the number may not mean what it seems to, so no effect can be measured.
_FUNDAMENTAL = {
    "no-convergence": "A fit did not converge",
    "confounded": "The data cannot separate some parameters",
    "mixed-species": "Several species seem to be pooled",
    "response-scale": "Growth seems to be fitted on another scale than size",
    "transformed-mean": "The mean of a log or a root is used as a count",
    "census-interval": "The censuses are not one step apart",
    "level-failed": "Some levels have no result",
}
_OF_THE_ESTIMATE = {
    "hindcast": "The kernel does not predict the census",
    "lost-individuals": "The fates of some individuals are in doubt",
    "imperfect-detection": "Individuals that were missed are taken as dead",
    "unequal-rows": "The two sides of a ratio count different individuals",
    "group-effects": "Differences among plots or other groups are left out",
    "years-left-out": "Some years are left out",
    "influential-year": "One year carries the result",
    "shrinkage": "The fitted years vary less than real ones",
    "eviction": "Individuals fall off the mesh",
    "below-zero": "The model gives sizes below zero",
    "not-converged": "A finer or wider mesh changes the result",
    "coarse-mesh": "The mesh is too coarse",
    "suspect-code": "Some numbers look like codes for a missing value",
    "duplicate-ids": "Some ids are repeated within a census",
    "unknown-status": "Some status codes are neither alive nor dead",
    "not-finite": "Values such as the log of 0 are taken as missing",
    "extrapolation": "A rate is used beyond the sizes that it was fitted to",
    "separation": "A coefficient has no finite estimate",
    "outlying-counts": "A few counts are far from all the others",
    "thin-year": "Some years have little data",
    "uneven-gaps": "Values are blank far more often in some years",
    "detection-fit": "An assumption about who is seen is in doubt",
    "unsurveyed-plots": "Some plots seem not to have been surveyed",
    "not-best-candidate": "AIC prefers another form of a rate",
}
_OF_THE_INTERVAL = {
    "many-failures": "Many draws failed",
    "few-draws": "There are too few draws for the interval",
    "few-units": "There are too few years or plots to resample",
    "year-trend": "The years show a trend, which the interval ignores",
    "overdispersion": "Counts vary more than their distribution allows",
    "not-normal": "The normal approximation is in doubt",
    "outside-interval": "The estimate is outside its own interval",
    "r-hat": "The sampler's chains disagree",
    "effective-size": "The sampler has too few effective draws",
    "divergences": "The sampler diverged",
}
# These say what was done with a file or a model. A code that is not listed anywhere is taken as serious.
_ROUTINE = frozenset({
    "mesh-chosen", "years-left-out", "case-merged", "row-names", "summary-rows", "guessed-encoding", "column-kept",
    "hidden-rows", "time-zone", "late-visits", "dead-with-size", "dead-then-alive", "outlying-growth", "zero-variance",
    "collinearity", "constant-environment", "observed-start", "functions-not-saved", "warm-up-dropped",
    "columns-unused", "shared-table", "one-row-a-year",
    "no-births",  # The answer itself says this.
})  # fmt: skip
_RESULTS = {"lambda": "λ", "lambda_s": "λs", "population": "the size of the population"}
_NEGLIGIBLE, _NOTICEABLE = 0.001, 0.005


def _is_routine(notice: Notice) -> bool:
    if notice.effect is None or notice.code == "hindcast":  # Years in the wrong order have no effect on the mean.
        return notice.code in _ROUTINE
    return notice.effect < (_NOTICEABLE if notice.code in _ROUTINE else _NEGLIGIBLE)


def _place(notice: Notice) -> tuple[int, float]:
    if notice.code in _FUNDAMENTAL:
        return 0, 0.0
    if notice.effect is not None:
        return 1, -notice.effect
    return 3 if notice.code in _OF_THE_INTERVAL else 2, 0.0


def ranked(notices: Iterable[Notice]) -> tuple[list[Notice], list[Notice]]:
    """The warnings that could change the answer, largest effect first; and the routine notices."""
    unique = list(dict.fromkeys(notices))
    return sorted((x for x in unique if not _is_routine(x)), key=_place), [x for x in unique if _is_routine(x)]


def gist(notice: Notice) -> str:
    """A few words for the first screen: those of the code, or else the start of the message."""
    known = _FUNDAMENTAL | _OF_THE_ESTIMATE | _OF_THE_INTERVAL
    return known.get(notice.code) or textwrap.shorten(notice.message, 110, placeholder=" …").rstrip(".")


def effect_in_words(notice: Notice) -> str:
    """The predicate of a sentence, or nothing where the effect was not measured."""
    if notice.effect is None:
        return ""
    result = _RESULTS.get(notice.effect_on, notice.effect_on)
    return f"could move {result} by about {notice.effect:,.{1 if notice.effect < 0.1 else 0}%}"
