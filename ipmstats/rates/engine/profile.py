"""The profile likelihood of a random effect's standard deviation."""

from __future__ import annotations

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from ipmstats.errors import FitError
from ipmstats.rates.engine.maximisation import WorkingSolution, maximise_likelihood
from ipmstats.rates.engine.problem import Solution


class Profile:
    """The greatest log-likelihood as a function of the SD ``values[index]``."""

    def __init__(self, working: WorkingSolution, solution: Solution, index: int) -> None:
        rows, count = working.conditional.rows, working.conditional.coordinates.held.size
        components = working.marginal.components if working.marginal else None
        if components is None or index < count or not components.is_sd[index - count]:
            raise ValueError(f"values[{index}] is not the SD of a random effect.")
        self._estimate, self._maximum_loglik = float(solution.values[index]), solution.loglik
        self._ridge = working.conditional.ridge
        if self._ridge is not None:  # The profile is of the penalised likelihood, with the smoothness held.
            with np.errstate(all="ignore"):
                best = maximise_likelihood(rows, np.nan_to_num(solution.values), None, self._ridge)
            self._maximum_loglik = best.maximum.value + best.quadrature_correction
        self._term = next(t for t, part in enumerate(components.parts) if index - count < part.stop)
        part, terms = components.parts[self._term], list(rows.problem.random)
        column, design = index - count - part.start, terms[self._term].design
        # Only a term's first SD is an entry of its Cholesky factor, so this one's column is put first.
        order = [column, *(j for j in range(design.shape[1]) if j != column)]
        terms[self._term] = replace(terms[self._term], design=design[:, order])
        self._rows = replace(rows, problem=replace(rows.problem, random=tuple(terms)))
        self._start = np.nan_to_num(solution.values)
        values, q = self._start[count:][part], len(order)
        correlation = np.zeros((q, q))
        correlation[np.triu_indices(q, 1)] = values[q:]
        values[:q] = values[order]
        values[q:] = (correlation + correlation.T)[np.ix_(order, order)][np.triu_indices(q, 1)]
        # An SD that moves the predictor by about 1.
        unit = 1.0 if terms[self._term].predictor else working.conditional.coordinates.mu_scale
        self._scale = unit / (np.sqrt(np.mean(design[:, column] ** 2)) or 1.0)

    def __call__(self, sd: float) -> float:
        with np.errstate(all="ignore"):
            working = maximise_likelihood(self._rows, self._start, (self._term, sd), self._ridge)
        if not working.maximum.converged:
            raise FitError(f"The fit with the SD held at {sd:.4g} did not converge.", code="not-converged")
        return float(working.maximum.value + working.quadrature_correction)

    def interval(self, level: float) -> tuple[float, float]:
        """Where the root of twice the fall in log-likelihood reaches the normal quantile."""
        from scipy.optimize import brentq

        critical, estimate = NormalDist().inv_cdf(0.5 + level / 2), self._estimate
        known = {estimate: -critical}

        def excess(sd: float) -> float:
            if sd not in known:
                known[sd] = float(np.sqrt(2 * max(self._maximum_loglik - self(sd), 0.0))) - critical
            return known[sd]

        def crossing(inside: float, outside: float) -> float:
            return float(brentq(excess, inside, outside, xtol=1e-5 * max(inside, outside)))

        half = estimate / 2
        inside, outside = (estimate, half) if excess(half) > 0 else (half, 0.0)
        lower = crossing(inside, outside) if excess(outside) > 0 else 0.0
        inside, outside = estimate, max(1.5 * estimate, 0.05 * self._scale)
        while excess(outside) < 0:
            if outside > 1e3 * self._scale:
                return lower, np.inf
            inside, outside = outside, 2 * outside
        return lower, crossing(inside, outside)
