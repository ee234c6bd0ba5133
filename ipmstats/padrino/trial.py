"""A trial of the translated kernels on the database's own mesh, for the faults that only its numbers show."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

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

_AS_A_DENSITY = (0.5, 1.01)  # Where the greatest integral of a distribution lies, even if some of it is evicted.


class Trial:
    """Changes the paths and sections where they would not run as they are, and cautions of each change.

    ``document`` gives the model as it stands.
    """

    def __init__(
        self, paths: Mapping[str, KernelPath], sections: Sections, document: Callable[[], Mapping[str, Any]]
    ) -> None:
        self._paths, self._sections, self._document = paths, sections, document

    def run(self) -> None:
        kernels = self._kernels()
        if self._close_paths_without_spread(kernels):
            kernels = self._kernels()
        rates, arrivals = {}, {}
        for position, (word, path) in enumerate(self._paths.items()):
            arrivals[word] = self._arrivals(kernels, word, path)
            rates[word] = rate = kernels.path_rate(position)
            if (wrong := ~(np.isfinite(rate) & (rate >= 0))).any():
                path.row.refuse(
                    f"kernel {path.kernel} has a rate of {kernels.locate(path.source, rate, wrong)}, and a number of "
                    "individuals must be finite and not negative"
                )
        for stage in kernels.structure.space.blocks:
            self._check_survival(kernels, stage, rates, arrivals)

    def _kernels(self) -> Kernels:
        """In every kind of year; under density dependence, with each total at 1."""
        with collect():
            description = describe(self._document())
            vital = VitalRates(Dependencies(description), {}, {})
            parameters = vital.layout.vector({})
            conditions = choose_environment(vital).types(parameters)[0].with_values(dict.fromkeys(description.totals, 1.0))
            structure = Structure(vital, choose_meshes(vital, parameters, conditions, {}))
        structure.check_size(conditions.rows)
        return Kernels(structure, parameters, conditions)

    def _close_paths_without_spread(self, kernels: Kernels) -> bool:
        """R gives a density of 0 where an SD is 0. Here that must be said of the rate, as an SD must be positive."""
        rates, spreads = self._sections.content["rates"], {}
        for grid, path in zip(kernels.structure.grids, self._paths.values(), strict=True):
            for word in (node.value for node in path.next.values() if "sigma" in rates[node.value]):
                sd = kernels.over_stage(kernels.scope(grid).distribution(word).parameters["sigma"], path.source)
                if (sd == 0).any() and (sd >= 0).all():
                    spreads[word] = Node(">", (rates[word]["sigma"], ZERO))
                    path.rate = operation("*", path.rate, spreads[word])
                    years = dict.fromkeys(kernels.conditions.years[(sd == 0).any(axis=1)] if len(sd) > 1 else ())
                    levels = [kernels.structure.vital.years[year] for year in years if kernels.structure.vital.years]
                    self._sections.caution(
                        f"{path.row.place}: in kernel {path.kernel}, '{word}' has an SD of 0"
                        f"{f' in {listing(levels)}' if levels else ''}. Where that is so, its density is 0 in every "
                        "bin, and nobody arrives by this kernel."
                    )
        for word, test in spreads.items():
            rates[word] = {**rates[word], "sigma": Node("where", (test, rates[word]["sigma"], ONE))}
        return bool(spreads)

    def _arrivals(self, kernels: Kernels, word: str, path: KernelPath) -> Array | float:
        """For each source, the sum of the chances of the bins that it may arrive in."""
        structure = kernels.structure
        for step in (k for k, plan in enumerate(structure.program.steps) if plan.path == word):
            (term,) = structure.transition_terms[step]
            family, parameters = kernels.distribution(term)
            if problem := family.invalid(parameters):
                path.row.refuse(f"in kernel {path.kernel}, '{term.rate}' is no distribution on this mesh: {problem}")
            try:
                chances = kernels.transition(step)
            except ModelError:
                path.row.refuse(f"in kernel {path.kernel}, the density '{term.rate}' is not finite on this mesh")
            keys = self._sections.content["rates"][term.rate]
            if keys.get("integral", ONE) != ONE:
                greatest = float(np.max(kernels.scope(term.grid)[term.rate]))
                if not _AS_A_DENSITY[0] < greatest < _AS_A_DENSITY[1]:
                    self._sections.caution(
                        f"{path.row.place}: in kernel {path.kernel}, what stands for the distribution on arrival "
                        f"({structure.description.rates[term.rate].expression}) is not a probability density on this "  # type: ignore[union-attr]
                        f"mesh: its greatest integral is {greatest:.4g}, not 1. It is used as it is written."
                    )
            return kernels.over_stage(kernels.on_grid(step, chances).sum(axis=-1), path.source)
        return 1.0

    def _check_survival(
        self, kernels: Kernels, stage: str, rates: Mapping[str, Array], arrivals: Mapping[str, Array | float]
    ) -> None:
        leaving = {word: path for word, path in self._paths.items() if (path.source, path.kind) == (stage, SURVIVAL)}
        stated = sum((rates[word] for word in leaving), np.zeros((1, 1)))
        binned = sum((rates[word] * arrivals[word] for word in leaving), np.zeros((1, 1)))
        if stated.max() > 1 + ROUNDING:
            cause, survival = "", stated
        elif binned.max() > 1 + QUADRATURE:
            cause, survival = ", since the bins are too wide for the midpoint rule", binned
        else:
            return
        row, kernel_ids = next(iter(leaving.values())).row, dict.fromkeys(path.kernel for path in leaving.values())
        fault = (
            f"survival is over 1{cause}: by {' + '.join(kernel_ids)} it is "
            f"{kernels.locate(stage, survival, survival == survival.max())}"
        )
        if any(kernels.structure.description.document["states"][x]["type"] == "age" for x in kernels.structure.space.blocks[stage].states):
            row.refuse(f"{fault}. In a model with ages, that cannot be kept as it is written")
        self._sections.caution(
            f"{row.place}: {fault}. It is kept as it is written, and left unsplit, so there is no R0 or lifespan."
        )
        # An unsplit path counts as a way in for newborns, and each stage must have one if any has.
        has_births = any(path.kind == BIRTH for path in self._paths.values())
        for path in (leaving if has_births else self._paths).values():
            path.kind = UNSPLIT
