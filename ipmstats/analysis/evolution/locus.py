"""Invasion at one diploid locus with two alleles, under random mating (Tuljapurkar 1990, sections 5.1 and 5.2).

A rare allele spreads if its heterozygote outgrows the resident homozygote. Its own homozygote is not renewed by
sex, but the allele also spreads if that outgrows the resident by survival and cloning alone.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ipmstats.analysis.evolution.invasion import InvasionProblem
from ipmstats.arrays import Array
from ipmstats.errors import ModelError, suggest, warn
from ipmstats.results import Block, Estimate, Result

GENOTYPES = ("AA", "Aa", "aa")


@dataclass(frozen=True, repr=False, eq=False)
class OneLocus(Result):
    """Whether each of two alleles at one locus invades the other. ``Fit.one_locus`` makes one.

    Attributes
    ----------
    fitness : pandas.DataFrame
        A row for each allele when it is rare. ``heterozygote`` is the invasion fitness of its heterozygote, and
        ``clone`` that of its homozygote by survival and cloning alone. ``heterozygote_mc_se`` and ``clone_mc_se`` are
        their Monte Carlo errors.
    invades : pandas.Series
        Whether each allele invades by either route. It is missing where that turns on a fitness within two Monte Carlo
        errors of zero.

    Examples
    --------
    >>> thistle = ipm.Model.from_file(ipm.datasets.example("onopordum")).fit()
    >>> intercepts = {"AA": -28, "Aa": -24, "aa": -20}
    >>> thistle.one_locus({name: {"flower_intercept": x} for name, x in intercepts.items()}).protected
    """

    fitness: pd.DataFrame
    invades: pd.Series

    @property
    def protected(self) -> bool | None:
        """Whether the polymorphism is protected, as each allele invades when rare; None if the run cannot tell."""
        every = self.invades.all(skipna=False)
        return None if every is pd.NA else bool(every)

    def _blocks(self) -> Sequence[Block]:
        verdict = {True: "is protected", False: "is not protected", None: "may or may not be protected"}[self.protected]
        return [f"One locus: a polymorphism {verdict}", self.fitness.join(self.invades)]


def _sign(fitness: Estimate) -> bool | None:
    return None if abs(fitness.estimate) < 2 * (fitness.mc_se or 0.0) else fitness.estimate > 1e-10


def one_locus(problem: InvasionProblem, genotypes: Sequence[Array], clonal: Collection[str]) -> OneLocus:
    structure = problem.demography.structure
    structure.require_split("Invasion at one locus")
    births = [path.name for path in structure.paths if path.birth]
    for name in clonal:
        if name not in births:
            raise ModelError(f"clonal: '{name}' is not a birth path. {suggest(name, births, 'birth paths')}")
    asexual = np.array([not path.birth or path.name in clonal for path in structure.paths])
    if asexual.all():
        raise ModelError("clonal: every birth is clonal, so no heterozygote is ever made. Use invasion_fitness.")
    rows, invades = [], []
    for allele, rare, common in (("A", 0, 2), ("a", 2, 0)):
        resident = problem.resident_environment(genotypes[common])
        routes = resident.fitness(genotypes[1]), resident.fitness(genotypes[rare], asexual)
        rows.append([number for route in routes for number in (route.estimate, route.mc_se or 0.0)])
        signs = [_sign(route) for route in routes]
        invades.append(True if True in signs else None if None in signs else False)
        if invades[-1] is None:
            warn("undecided", f"The fitness of allele {allele} is within two errors of zero. Ask for more years.")
    alleles = pd.Index(["A", "a"], name="allele")
    return OneLocus(
        pd.DataFrame(rows, alleles, ["heterozygote", "heterozygote_mc_se", "clone", "clone_mc_se"]),
        pd.Series(invades, alleles, dtype="boolean", name="invades"),
    )
