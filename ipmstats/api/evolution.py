"""The methods of ``Fit`` for invasion fitness and evolutionarily stable strategies."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from ipmstats.api.core import FitCore, Metrics
from ipmstats.arrays import Array
from ipmstats.errors import ModelError, collect, warn
from ipmstats.results import Estimate

if TYPE_CHECKING:
    from ipmstats.analysis.evolution.invasion import InvasionProblem
    from ipmstats.analysis.evolution.landscapes import EssByYear, Invasibility, Landscape
    from ipmstats.analysis.evolution.locus import OneLocus
    from ipmstats.analysis.evolution.results import Ess
    from ipmstats.analysis.evolution.traits import Traits

Strategy: TypeAlias = "Mapping[str, float] | pd.Series"
Names: TypeAlias = str | Sequence[str] | None
Bounds: TypeAlias = Mapping[str, Sequence[float]] | None


class EvolutionMethods(FitCore):
    def ess(
        self,
        parameters: Names = None,
        *,
        bounds: Bounds = None,
        start: Strategy | None = None,
        seed: int | None = None,
        years: int | None = None,
    ) -> Ess:
        """The strategy that no mutant can invade, with a verdict on it.

        ``parameters`` and ``bounds`` are those of ``[evolution]`` unless given. The search starts from the estimate,
        and also from ``start``.
        """
        from ipmstats.analysis.evolution.results import Ess
        from ipmstats.analysis.evolution.traits import choose_traits
        from ipmstats.analysis.evolution.verdict import find_ess

        with collect(forward=True) as notices:
            demography = self._demography(seed, years)
            traits, first = choose_traits(demography.structure, parameters, bounds), None
            if start is not None:
                first = traits.read(start, traits.clip(self._vector[traits.positions]), "start")
                if not np.array_equal(first, traits.clip(first)):
                    raise ModelError(f"start: {traits.describe(first)} is outside the bounds. Start within them.")
            finding = find_ess(demography, traits, first)
            if finding.verdict != "ess":
                warn(f"ess-{finding.verdict}", finding.message)
        fit = dataclasses.replace(self, _seed=demography.seed, _years=demography.length)
        return Ess(finding, fit, self._covariance_of(traits), tuple(notices))

    def invasion_fitness(
        self, mutant: Strategy, resident: Strategy | None = None, *, seed: int | None = None, years: int | None = None
    ) -> Estimate:
        """The log growth rate of a rare mutant, less the resident's. It invades if this is above 0.

        ``resident`` says how the resident differs from this fit, and ``mutant`` how the mutant differs from that.
        """
        given = {"mutant": mutant, "resident": {} if resident is None else resident}
        problem = self._invasion_problem(given, seed, years)
        common = problem.traits.read(given["resident"], problem.estimate, "resident")
        return problem.settle(common).fitness(problem.traits.read(mutant, common, "mutant"))

    def selection_gradient(
        self, parameters: Names = None, *, seed: int | None = None, years: int | None = None
    ) -> Metrics:
        """The derivative of invasion fitness by each parameter of the mutant, with this fit as the resident."""
        from ipmstats.analysis.evolution.invasion import InvasionProblem
        from ipmstats.analysis.evolution.traits import choose_traits
        from ipmstats.analysis.metrics.evolution import gradient_with_errors

        with collect(forward=True) as notices:
            demography = self._demography(seed, years)
            problem = InvasionProblem(demography, choose_traits(demography.structure, parameters, {}))
            gradient = gradient_with_errors(problem.settle(problem.estimate))
        return Metrics(gradient, tuple(notices))

    def fitness_landscape(
        self,
        values: Mapping[str, Any],
        *,
        resident: Strategy | None = None,
        seed: int | None = None,
        years: int | None = None,
    ) -> Landscape:
        """The invasion fitness of mutants at every combination of the ``values`` of one or two parameters."""
        from ipmstats.analysis.evolution.landscapes import landscape, read_axis

        given = {"values": values, "resident": {} if resident is None else resident}
        problem = self._invasion_problem(given, seed, years)
        if len(values) not in (1, 2):
            raise ModelError(f"values: a landscape has one or two parameters, not {len(values)}.")
        axes = {name: read_axis(axis, f"values.{name}") for name, axis in values.items()}
        return landscape(problem, problem.traits.read(given["resident"], problem.estimate, "resident"), axes)

    def pairwise_invasibility(
        self, parameter: str, values: Any, *, seed: int | None = None, years: int | None = None
    ) -> Invasibility:
        """The invasion fitness of each of a parameter's ``values`` against each as the resident."""
        from ipmstats.analysis.evolution.landscapes import invasibility, read_axis

        if not isinstance(parameter, str):
            raise ModelError(f"parameter: name one parameter, not {parameter!r}.")
        return invasibility(
            self._invasion_problem({"parameter": {parameter: 0}}, seed, years), read_axis(values, "values")
        )

    def ess_by_year(
        self, parameters: Names = None, *, bounds: Bounds = None, metrics: str | Sequence[str] = ()
    ) -> EssByYear:
        """The ESS and the selection gradient with each year type as a constant environment, and ``metrics`` there."""
        from ipmstats.analysis.evolution.landscapes import ess_by_year
        from ipmstats.analysis.evolution.traits import choose_traits

        requests = [self._request(metric) for metric in ([metrics] if isinstance(metrics, str) else metrics)]
        with collect(forward=True):
            demography = self._demography()
            return ess_by_year(demography, choose_traits(demography.structure, parameters, bounds), requests)

    def one_locus(
        self,
        genotypes: Mapping[str, Strategy],
        *,
        clonal: str | Sequence[str] = (),
        seed: int | None = None,
        years: int | None = None,
    ) -> OneLocus:
        """Whether each of two alleles invades the other, and so whether a polymorphism is protected.

        ``genotypes`` says how each of "AA", "Aa" and "aa" differs from this fit. ``clonal`` names the birth paths
        whose offspring have their parent's genotype.
        """
        from ipmstats.analysis.evolution.locus import GENOTYPES, one_locus

        if not isinstance(genotypes, Mapping) or set(genotypes) != set(GENOTYPES):
            raise ModelError("genotypes: give the parameters of each of 'AA', 'Aa' and 'aa', with {} for no change.")
        given = {f"genotypes.{name}": genotypes[name] for name in GENOTYPES}
        problem = self._invasion_problem(given, seed, years)
        strategies = [problem.traits.read(strategy, problem.estimate, place) for place, strategy in given.items()]
        return one_locus(problem, strategies, [clonal] if isinstance(clonal, str) else clonal)

    def _invasion_problem(self, given: Mapping[str, object], seed: int | None, years: int | None) -> InvasionProblem:
        """A problem whose traits are all that the arguments in ``given`` name, in order."""
        from ipmstats.analysis.evolution.invasion import InvasionProblem
        from ipmstats.analysis.evolution.traits import by_name, traits_named

        demography, names = self._demography(seed, years), list[str]()
        for place, strategy in given.items():
            names += traits_named(demography.structure, list(by_name(strategy, place)), place).names
        return InvasionProblem(demography, traits_named(demography.structure, list(dict.fromkeys(names)), "parameters"))

    def _covariance_of(self, traits: Traits) -> Array | None:
        """The sampling covariance of the traits' estimates. Rates that are fitted apart count as independent."""
        fitted = self._fitted
        layout, positions = fitted.vital.layout, np.array(traits.positions)
        if self._drawn is not None or not np.array_equal(self._vector[positions], fitted.estimate[positions]):
            return None
        covariance = np.zeros((len(traits), len(traits)))
        for owner in traits.owners:
            block = getattr(fitted.rates.get(owner), "covariance", None)
            if block is None:
                return None
            own = np.flatnonzero([layout.owners[position] == owner for position in positions])
            within = positions[own] - layout.slices[owner].start
            covariance[np.ix_(own, own)] = block[np.ix_(within, within)]
        return covariance if np.isfinite(covariance).all() and np.linalg.eigvalsh(covariance)[0] > 0 else None
