"""Small models whose evolution is known."""

import ipmstats as ipm
from tests.models import varying


def unstructured(survival, births, parameters, **sections):
    """Every individual is alike, so lambda = survival + births."""
    return ipm.Model(
        stages={"adult": {"states": []}},
        parameters=parameters,
        paths={"stay": {"kind": "survival", "rate": survival}, "recruit": {"kind": "birth", "rate": births}},
        **sections,
    ).fit()


def effort(survival="0.9 * (1 - e**2)", births="0.6 * e", **sections):
    """Reproductive effort e costs survival."""
    evolution = {"parameters": ["e"], "bounds": {"e": [0, 1]}}
    return unstructured(survival, births, {"e": 0.6, "unused": 1.0}, evolution=evolution, **sections)


def with_rivals(log_growth, x=0.4, **evolution):
    """Growth depends on the number N of residents, and on their trait X / N."""
    evolution = {"parameters": ["x"], **evolution}
    return unstructured("0", f"exp({log_growth})", {"x": x}, totals={"N": "1", "X": "x"}, evolution=evolution)


def competition(width):
    """Gaussian competition for a Gaussian resource of width 1: x = 0 attracts, and branches if width < 1."""
    return with_rivals(f"0.5 * (1 - N * exp(x**2 / 2 - (x - X / N)**2 / {2 * width**2}))")


def monocarp(limited=True):
    """Size-structured, with three year types. Flowering is fatal."""
    return varying(
        parameters={"b0": -6.0, "b1": 2.0, "s0": 0.0},
        rates={"flowering": {"value": "logistic(b0 + b1 * z)"}, "seeds": {"value": "exp(-1.5 + 1.1 * z)"}},
        totals={"rain": "survival * flowering * seeds"},
        paths={
            "stay": {"rate": "survival * (1 - flowering)"},
            "recruit": {"rate": "survival * flowering * seeds" + (" * exp(3 - 2 * shift) / rain" if limited else "")},
        },
        evolution={"parameters": ["b0"]},
    ).fit()
