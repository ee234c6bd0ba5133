"""Choosing the smoothness of smooths by marginal likelihood (Wood 2011; Wood, Pya and Säfken 2016).

A smooth's coefficients are random effects whose precisions S are known but for some factors, the lambdas. Laplace's
method integrates all the coefficients out of the likelihood l, which may itself be an integral over other effects::

    V(lambda) = l(x) - x' S x / 2 + log det S / 2 - log det (H + S) / 2,    H = -l''(x)

at the x that maximises the first two terms. In working coordinates S is diagonal, and is called the ridge.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ipmstats.arrays import Array
from ipmstats.rates.engine.conditional import ConditionalLikelihood
from ipmstats.rates.engine.coordinates import slices
from ipmstats.rates.engine.marginal import MarginalLikelihood
from ipmstats.rates.engine.newton import TOLERANCE, Maximum, maximise

Likelihood: TypeAlias = ConditionalLikelihood | MarginalLikelihood

_MOST_SCANS, _MOST_STEPS, _LONGEST_STEP = 4, 40, 3.0
_MOST_FAILURES = 2  # A supple curve for an SD can fall to 0 at a lone row, and each search that finds so is slow.
_TOLERANCE = 1e-4  # On the squared distance of the log lambdas from their maximum, in standard errors.
# Under separation log det H depends on where the search stopped, unless its eigenvalues have a floor.
_LEAST_INFORMATION = 1e-3
_MOST_VARIANCE = 10.0  # Of a log lambda. Where V is flat, its curvature says nothing.


class Smoothness(NamedTuple):
    """The chosen smoothness, and what follows from it."""

    ridge: Array
    information: Array  # H
    covariance: Array  # The inverse of H + S.
    root: Array  # root @ root.T is what not knowing the lambdas adds to that covariance
    edf: tuple[float, ...]
    k: float  # The degrees of freedom of the whole fit, with an allowance for choosing the lambdas.


def conditional_of(likelihood: Likelihood) -> ConditionalLikelihood:
    return likelihood.conditional if isinstance(likelihood, MarginalLikelihood) else likelihood


def _semidefinite(matrix: Array) -> Array:
    curvature, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(curvature, 1e-13 * np.abs(curvature).max())) @ axes.T


class _Fit:
    """The maximum of the penalised likelihood at some lambdas, and H there. It sets the likelihood's ridge."""

    def __init__(self, likelihood: Likelihood, log_lambdas: Array, x: Array, earlier: _Fit | None = None) -> None:
        self.log_lambdas, self._likelihood = log_lambdas, likelihood
        conditional = self._conditional = conditional_of(likelihood)
        self.ridges = np.exp(log_lambdas)[:, None] * conditional.coordinates.penalties
        ridge = self.ridge = conditional.ridge = self.ridges.sum(axis=0)
        self.maximum: Maximum = maximise(likelihood, x, self._steering(earlier), self._cannot_be_saddle)
        self.coefficients, self.value = self.maximum.x[: ridge.size], -np.inf
        self._mode = likelihood.mode(self.maximum.x) if isinstance(likelihood, MarginalLikelihood) else None
        if isinstance(likelihood, MarginalLikelihood) and self._mode is not None:
            information, self._follow = likelihood.profiled_information(self._mode)
        else:
            information = conditional.curvature(conditional.derivatives(conditional.predict(self.maximum.x)).second)
        self.usable = bool(np.isfinite(information).all() and np.isfinite(self.maximum.value))
        information = information if self.usable else np.eye(ridge.size)
        self.floor = _LEAST_INFORMATION * conditional.tolerance / TOLERANCE * (ridge == 0)
        # A density that is not log-concave can leave H indefinite. V has poles where it cancels S, so it is allowed
        # to cancel only half. The scan and the degrees of freedom allow it no negative curvature at all.
        self.information = _semidefinite(information)
        scale = np.sqrt(np.outer(*[1 + ridge / conditional.rows.weights.sum()] * 2))
        bounded = scale * _semidefinite((information + np.diag(ridge / 2)) / scale)
        root = cho_factor(bounded + np.diag(ridge / 2 + self.floor))
        self.covariance = cho_solve(root, np.eye(ridge.size))
        if self.usable and self.maximum.converged:
            self.value = self.maximum.value + 0.5 * np.log(ridge[ridge > 0]).sum() - np.log(root[0].diagonal()).sum()

    def _steering(self, earlier: _Fit | None) -> Array | None:
        """The information of an earlier fit with this penalty, where to work it out anew would be slow."""
        if earlier is None or self._likelihood is self._conditional or not earlier.maximum.converged:
            return None
        information, count = earlier.maximum.information.copy(), self.ridge.size
        information[:count, :count] = earlier.information + np.diag(self.ridge)
        return information

    def _cannot_be_saddle(self, x: Array, information: Array) -> bool:
        """Whether the variances of any other random effects are far from the stationary point at 0."""
        return bool((x**2 * information.diagonal())[self.ridge.size :].min(initial=1.0) > 0.25)

    def bounds(self) -> tuple[Array, Array]:
        """The log lambdas beyond which a penalty does nothing, or leaves nothing."""
        penalties = self._conditional.coordinates.penalties
        balance = np.maximum(self.information.diagonal(), 1.0) / np.where(penalties > 0, penalties, np.inf)
        used = penalties.any(axis=1)
        lower, upper = np.log(1e-2 / penalties.max(axis=1)), np.log(1e5 * balance.max(axis=1))
        return np.where(used, lower, 0.0), np.where(used, upper, 0.0)

    def scan(self) -> Array:
        """Each log lambda in turn at its best whole number, if l were quadratic. V can have several maxima."""
        penalties, information = self._conditional.coordinates.penalties, self.information + np.diag(self.floor)
        pull, best = (information + np.diag(self.ridge)) @ self.coefficients, self.log_lambdas.copy()
        lower, upper = self.bounds()
        for lambdas in _lambdas_of_smooths(self._conditional):
            own = penalties[lambdas].any(axis=0)
            others = cho_factor((information + np.diag(np.exp(best) @ penalties))[np.ix_(~own, ~own)])
            follow = cho_solve(others, information[np.ix_(~own, own)])
            left = information[np.ix_(own, own)] - information[np.ix_(own, ~own)] @ follow
            own_pull = pull[own] - pull[~own] @ follow
            for j in range(lambdas.start, lambdas.stop) if own.any() else ():
                grid = np.tile(best, (int(upper[j] - lower[j]) + 1, 1))
                grid[:, j] = np.ceil(lower[j]) + np.arange(len(grid))
                ridges = np.exp(grid) @ penalties[:, own]
                systems = left + ridges[:, None] * np.eye(own.sum())
                fit = np.linalg.solve(systems, own_pull[None, :, None])[..., 0] @ own_pull
                best = grid[np.argmax(fit + np.log(ridges).sum(axis=1) - np.linalg.slogdet(systems)[1])]
        return best

    def derivatives(self) -> tuple[Array, Array]:
        """By the log lambdas: the gradient of V, and its information if l were quadratic."""
        ridges, covariance = self.ridges, self.covariance
        pulls, shares = ridges * self.coefficients, ridges / np.where(self.ridge > 0, self.ridge, 1.0)
        slopes = -covariance @ pulls.T
        gradient = 0.5 * (shares.sum(axis=1) - pulls @ self.coefficients - ridges @ covariance.diagonal())
        information = pulls @ slopes + 0.5 * (shares @ shares.T - ridges @ covariance**2 @ ridges.T) - np.diag(gradient)
        return gradient + np.nan_to_num(self._log_det_gradient()) @ slopes, information

    def _log_det_gradient(self) -> Array:
        """The derivative of -log det (H + S) / 2 by the coefficients, through each row's curvature."""
        conditional, mode, likelihood = self._conditional, self._mode, self._likelihood
        designs = np.zeros((len(conditional.forms), self.ridge.size, conditional.rows.weights.size))
        for whole, (design, _, part) in zip(designs, conditional.forms, strict=True):
            whole[part] = design
        if isinstance(likelihood, MarginalLikelihood) and mode is not None:
            for j, follow in enumerate(self._follow):
                designs[: likelihood.layout.depth, j] += likelihood.layout.to_rows(mode.a, follow)
        variances = np.einsum("cjn,djn->cdn", designs, self.covariance @ designs)
        eta = conditional.predict(self.maximum.x) if mode is None else mode.eta
        return np.einsum("cjn,cn->j", designs, conditional.log_det_slopes(eta, variances))


def _lambdas_of_smooths(conditional: ConditionalLikelihood) -> tuple[slice, ...]:
    return slices([len(smooth.penalties) for smooth in conditional.rows.problem.smooths])


def rough_smoothness(likelihood: Likelihood, x: Array, log_lambdas: Array | None = None) -> tuple[Array, Array]:
    """Values of x and of the log lambdas from which to start. The likelihood is left with their ridge."""
    conditional, best = conditional_of(likelihood), None
    if log_lambdas is None:
        # The typical column's penalty starts at a hundredth of its information.
        typical = [np.median(row[row > 0]) if row.any() else 1.0 for row in conditional.coordinates.penalties]
        log_lambdas = np.round(np.log(0.01 * conditional.rows.weights.sum() / np.array(typical)))
    for _ in range(_MOST_SCANS):
        fit = _Fit(likelihood, log_lambdas, x, best)
        if best is not None and fit.value < best.value:
            log_lambdas = best.log_lambdas
            break
        if not np.isfinite(fit.value):  # A stiffer curve may have a maximum where this one has none.
            log_lambdas = log_lambdas + 5
            continue
        best, x, log_lambdas = fit, fit.maximum.x, fit.scan()
        if np.abs(log_lambdas - fit.log_lambdas).max() <= 1:
            break
    else:
        log_lambdas = log_lambdas if best is None else best.log_lambdas
    conditional.ridge = np.exp(log_lambdas) @ conditional.coordinates.penalties
    return x, log_lambdas


def choose_smoothness(likelihood: Likelihood, x: Array, log_lambdas: Array) -> tuple[Array, Smoothness]:
    """Maximise V by Newton's method, and leave the likelihood with that ridge. Also gives the x that goes with it."""
    fit = _Fit(likelihood, log_lambdas, x)
    gradient, information = fit.derivatives()
    reach = 1.0  # The share of Newton's step that is taken. The information is approximate, and can be too low.
    failures = 0
    for _ in range(_MOST_STEPS):
        curvature, axes = np.linalg.eigh(information)
        step = reach * axes @ (gradient @ axes / (np.abs(curvature) + 1e-3))
        step *= _LONGEST_STEP / max(_LONGEST_STEP, np.abs(step).max())
        step = np.clip(fit.log_lambdas + step, *fit.bounds()) - fit.log_lambdas
        if not np.isfinite(fit.value) or (rise := step @ gradient) < _TOLERANCE:
            break
        trial = _Fit(likelihood, fit.log_lambdas + step, fit.maximum.x, fit)
        # The gradient leaves out how the variances of other random effects move, so a slight fall is allowed.
        if trial.value < fit.value - 0.01:
            reach, failures = reach / 3, failures + (not np.isfinite(trial.value))
            if failures == _MOST_FAILURES:
                break
            continue
        fit, (gradient, information) = trial, trial.derivatives()
        if (slope := step @ gradient) < -0.3 * rise:
            reach *= rise / (rise - slope)
    conditional_of(likelihood).ridge = fit.ridge
    curvature, axes = np.linalg.eigh(information)
    spread = axes / np.sqrt(np.maximum(curvature, 1 / _MOST_VARIANCE))
    return fit.maximum.x, _summarise(conditional_of(likelihood), fit, spread)


def _summarise(conditional: ConditionalLikelihood, fit: _Fit, spread: Array) -> Smoothness:
    """``spread @ spread.T`` is the covariance of the log lambdas."""
    coordinates, edf = conditional.coordinates, []
    covariance = cho_solve(cho_factor(fit.information + np.diag(fit.ridge + fit.floor)), np.eye(fit.ridge.size))
    # A change dS moves a draw, x + e, by -C dS (x + e / 2), where C is the covariance of e.
    changes = fit.ridges.T @ spread
    sizes, axes = np.linalg.eigh(changes @ changes.T * (np.outer(fit.coefficients, fit.coefficients) + covariance / 4))
    root = covariance @ axes * np.sqrt(np.maximum(sizes, 0.0))
    shrinkage = covariance * fit.ridge  # I - F, where the trace of F is the effective degrees of freedom.
    for smooth, lambdas in zip(conditional.rows.problem.smooths, _lambdas_of_smooths(conditional), strict=True):
        estimated = coordinates.axes[smooth.columns].any(axis=1).sum()
        edf.append(float(estimated - shrinkage.diagonal()[coordinates.penalties[lambdas].any(axis=0)].sum()))
    # As in mgcv, the allowance for choosing the lambdas takes the degrees of freedom no higher than tr(2F - FF).
    allowance = min((root * (fit.information @ root)).sum(), shrinkage.trace() - (shrinkage * shrinkage.T).sum())
    k = float(fit.maximum.x.size - shrinkage.trace() + allowance)
    return Smoothness(fit.ridge, fit.information, covariance, root, tuple(edf), k)
