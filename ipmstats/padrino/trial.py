"""A trial of the translated kernels on the database's own mesh, for the faults that only its numbers show."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ipmstats.analysis.deterministic.modified_kernels import mean_operator
from ipmstats.analysis.eigen import dominant_eigenpair
from ipmstats.analysis.environments.choose import choose_environment
from ipmstats.arrays import Array
from ipmstats.errors import ModelError, collect, listing
from ipmstats.kernels.builder import QUADRATURE, ROUNDING, Kernels
from ipmstats.kernels.meshes import choose_meshes
from ipmstats.kernels.structure import Structure
from ipmstats.kernels.vital import VitalRates
from ipmstats.model.dependencies import Dependencies
from ipmstats.model.description import describe
from ipmstats.model.expression import Node
from ipmstats.padrino.functions import ONE, ZERO, operation
from ipmstats.padrino.paths import BIRTH, SURVIVAL, UNSPLIT, KernelPath
from ipmstats.padrino.sections import Sections
from ipmstats.padrino.spelling import spell
from ipmstats.padrino.stages import TRUNCATED, Stages
from ipmstats.padrino.tables import Row

_AS_A_DENSITY = (0.5, 1.01)  # Where the greatest integral of a distribution lies, even if some of it is evicted.
_TARGET_TOLERANCE = 0.03  # That of the database's own tests.
_HARMLESS = 5e-4  # The most that lambda may move, in any level, by a change that lets the model run or be split.


class _Excess(NamedTuple):
    """Survival over 1 by these paths, in words. It is ``of_bins`` if the rates themselves are sound."""

    paths: list[KernelPath]
    of_bins: bool
    fault: str


class _Numbers:
    """The factors of a model's kernels in every kind of year, unchecked. Any totals are held at 1."""

    def __init__(self, document: Mapping[str, Any], paths: Mapping[str, KernelPath]) -> None:
        with collect():
            description = describe(document)
            vital = VitalRates(Dependencies(description), {}, {})
            parameters = vital.layout.vector({})
            conditions, self._chances = choose_environment(vital).types(parameters)
            conditions = conditions.with_values(dict.fromkeys(description.totals, 1.0))
            self.structure = Structure(vital, choose_meshes(vital, parameters, conditions, {}))
        self.structure.check_size(conditions.rows)
        self.kernels, self._paths = Kernels(self.structure, parameters, conditions), paths
        self.rates = {word: self.kernels.path_rate(position) for position, word in enumerate(paths)}

    @functools.cached_property
    def transitions(self) -> list[Array]:
        found = []
        for step, (plan, (term,)) in enumerate(
            zip(self.structure.program.steps, self.structure.transition_terms, strict=True)
        ):
            try:
                found.append(self.kernels.transition(step))
            except ModelError:
                path, (family, parameters) = self._paths[plan.path], self.kernels.distribution(term)
                problem = family.invalid(parameters) or "its density is not finite"
                path.row.refuse(f"in kernel {path.kernel}, '{term.rate}' is no distribution on this mesh: {problem}")
        return found

    def growth_rates(self, of_rate: Callable[[Array], Array] = np.asarray) -> Array:
        """Lambda in each level."""
        arrays, years = [*map(of_rate, self.rates.values()), *self.transitions], self.kernels.conditions.years
        chances = [self._chances * (years == year) / self._chances[years == year].sum() for year in np.unique(years)]
        return np.array([dominant_eigenpair(mean_operator(self.structure, arrays, each))[0] for each in chances])

    def excesses(self) -> Iterator[_Excess]:
        arriving = dict(self.rates)
        for step, (plan, chances) in enumerate(zip(self.structure.program.steps, self.transitions, strict=True)):
            sums = self.kernels.on_grid(step, chances).sum(axis=-1)
            arriving[plan.path] = self.rates[plan.path] * self.kernels.over_stage(sums, self._paths[plan.path].source)
        for stage in self.structure.space.blocks:
            leaving = {word: x for word, x in self._paths.items() if (x.source, x.kind) == (stage, SURVIVAL)}
            for of_bins, rates, allowance in ((False, self.rates, ROUNDING), (True, arriving, QUADRATURE)):
                survival = sum((rates[word] for word in leaving), np.zeros((1, 1)))
                if survival.max() > 1 + allowance:
                    yield _Excess(
                        list(leaving.values()),
                        of_bins,
                        f"survival is over 1{', since the bins are too wide for the midpoint rule' * of_bins}: by "
                        f"{' + '.join(dict.fromkeys(path.kernel for path in leaving.values()))} it is "
                        f"{self.kernels.locate(stage, survival, survival == survival.max())}",
                    )
                    break


def _change(before: Array, after: Array) -> float:
    return float(np.max(np.abs(after - before) / np.maximum(before, 1e-300)))


class Trial:
    """Changes the paths and sections where they would not run as they are, and cautions of each change.

    ``document`` gives the model as it stands.
    """

    def __init__(
        self,
        paths: Mapping[str, KernelPath],
        stages: Stages,
        sections: Sections,
        document: Callable[[], Mapping[str, Any]],
    ) -> None:
        self._paths, self._stages, self._sections, self._document = paths, stages, sections, document

    def run(self, targets: Sequence[Row]) -> None:
        numbers = self._numbers()
        for mend in (self._close_paths_without_spread, self._raise_rates_to_zero):
            numbers = self._numbers() if mend(numbers) else numbers
        self._check_densities(numbers)
        self._check_targets(numbers, targets)
        excesses = list(numbers.excesses())
        if excesses and not (all(x.of_bins for x in excesses) and self._bin_in_another_way(numbers, excesses[0])):
            for excess in excesses:
                self._leave_unsplit(excess)

    def _numbers(self) -> _Numbers:
        return _Numbers(self._document(), self._paths)

    def _close_paths_without_spread(self, numbers: _Numbers) -> bool:
        """R gives a density of 0 where an SD is 0. Here that must be said of the rate, as an SD must be positive."""
        kernels, labels = numbers.kernels, numbers.structure.vital.years
        rates, spreads = self._sections.content["rates"], {}
        for grid, path in zip(numbers.structure.grids, self._paths.values(), strict=True):
            for word in (
                x.value for x in path.next.values() if rates[x.value].get("family") in ("normal", "lognormal")
            ):
                sd = kernels.over_stage(kernels.scope(grid).distribution(word).parameters["sigma"], path.source)
                if (sd == 0).any() and (sd >= 0).all():
                    spreads[word] = Node(">", (rates[word]["sigma"], ZERO))
                    path.rate = operation("*", path.rate, spreads[word])
                    years = np.unique(kernels.conditions.years[(sd == 0).any(axis=1)]) if labels and len(sd) > 1 else ()
                    where = f" in {listing(labels[year] for year in years)}" * bool(len(years))
                    self._sections.caution(
                        f"{path.row.place}: in kernel {path.kernel}, '{word}' has an SD of 0{where}. Where that is "
                        "so, its density is 0 in every bin, and nobody arrives by this kernel."
                    )
        for word, test in spreads.items():
            rates[word] = {**rates[word], "sigma": Node("where", (test, rates[word]["sigma"], ONE))}
        return bool(spreads)

    def _raise_rates_to_zero(self, numbers: _Numbers) -> bool:
        """Negative rates are refused, unless lambda hardly depends on them."""
        faults = []
        for word, rate in numbers.rates.items():
            path, finite = self._paths[word], np.isfinite(rate)
            if not finite.all() or rate.min() < 0:
                where = numbers.kernels.locate(path.source, rate, rate == rate.min() if finite.all() else ~finite)
                if not finite.all():
                    path.row.refuse(f"kernel {path.kernel} has a rate that is not a finite number: {where}")
                faults.append((path, f"kernel {path.kernel} has a negative rate: {where}"))
        if not faults:
            return False
        # To first order, taking the negative part away moves lambda as far as adding it would.
        change = _change(numbers.growth_rates(lambda rate: rate.clip(0)), numbers.growth_rates(np.abs))
        for path, fault in faults:
            if change > 2 * _HARMLESS:
                path.row.refuse(f"{fault}. That moves lambda by about {change:.2%}, and no population can follow it")
            path.rate = Node("max", (ZERO, path.rate))
            self._sections.caution(
                f"{path.row.place}: {fault}. Where it is negative it is taken as 0, which moves lambda by about "
                f"{change:.3%}."
            )
        return True

    def _check_densities(self, numbers: _Numbers) -> None:
        for grid, path in zip(numbers.structure.grids, self._paths.values(), strict=True):
            for word in (node.value for node in path.next.values()):
                integrand = self._sections.content["rates"][word].get("integral", ONE)
                greatest = 1.0 if integrand == ONE else float(np.max(numbers.kernels.scope(grid)[word]))
                if not _AS_A_DENSITY[0] < greatest < _AS_A_DENSITY[1]:
                    self._sections.caution(
                        f"{path.row.place}: in kernel {path.kernel}, {spell(integrand)} stands for the distribution "
                        f"on arrival, and is no probability density on this mesh: its greatest integral is "
                        f"{greatest:.4g}, not 1. It is used as it is written."
                    )

    def _check_targets(self, numbers: _Numbers, targets: Sequence[Row]) -> None:
        if not targets or numbers.structure.dependencies.density_dependent:
            return
        labels = [f"lambda_{level}" for level in numbers.structure.vital.years] or ["lambda"]
        # Where no rate differs by level, one kernel serves them all.
        found = dict(zip(labels, np.broadcast_to(numbers.growth_rates(), len(labels)), strict=True))
        for row in (row for row in targets if row["target_name"] in found and row["target_value"]):
            if abs(found[row["target_name"]] - row.number("target_value")) > _TARGET_TOLERANCE:
                self._sections.caution(
                    f"{row.place}: the published {row['target_name']} is {row['target_value']}, and the model as the "
                    f"database writes it gives {found[row['target_name']]:.4g}."
                )

    def _bin_in_another_way(self, numbers: _Numbers, excess: _Excess) -> bool:
        """Keep survival within 1 on the same bins, if that can be done at next to no cost to lambda."""
        states, before = self._sections.content["states"], numbers.growth_rates()
        written = dict(states)
        key, value = ("eviction", "truncate") if self._stages.correction == TRUNCATED else ("rule", "cdf")
        states |= {word: {**keys, key: value} for word, keys in written.items() if key in keys}
        change = _change(before, self._numbers().growth_rates())
        if change > _HARMLESS:
            states |= written
            return False
        self._sections.caution(
            f'{excess.paths[0].row.place}: {excess.fault}. So the mesh has {key} = "{value}", which keeps survival '
            f"within 1 and moves lambda by {change:.3%} at most."
        )
        return True

    def _leave_unsplit(self, excess: _Excess) -> None:
        first = excess.paths[0]
        if self._stages.age and first.source in self._stages.domains:
            first.row.refuse(f"{excess.fault}. In a model with ages, that cannot be kept as it is written")
        self._sections.caution(
            f"{first.row.place}: {excess.fault}. It is kept as it is written, and left unsplit, so there is no R0 or "
            "lifespan."
        )
        # An unsplit path counts as a way in for newborns, and each stage must have one if any has.
        has_births = any(path.kind == BIRTH for path in self._paths.values())
        for path in excess.paths if has_births else self._paths.values():
            path.kind = UNSPLIT
