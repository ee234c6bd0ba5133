"""The database's kernels as paths."""

from __future__ import annotations

import collections
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from ipmstats.model.expression import Node
from ipmstats.padrino.expressions import Translator
from ipmstats.padrino.functions import ONE
from ipmstats.padrino.indices import Indices
from ipmstats.padrino.sections import Keys, Sections, plain_name
from ipmstats.padrino.stages import CLAMPED, Stages
from ipmstats.padrino.tables import Entry, Row
from ipmstats.padrino.terms import Expander, Factor, Term, product

SURVIVAL, BIRTH, UNSPLIT = "survival", "birth", "unsplit"
_OF_BIRTHS = re.compile("fec|fertil|repro|clon|flower", re.IGNORECASE)
_OF_SURVIVAL = re.compile("surv|grow|mortal", re.IGNORECASE)


@dataclass
class KernelPath:
    """One term of the kernel in ``row``. ``next`` has the distribution of the trait on arrival, if there is one."""

    row: Row
    kind: str
    source: str
    target: str
    rate: Node
    next: dict[str, Node]

    @property
    def kernel(self) -> str:
        return self.row["kernel_id"]

    def keys(self, with_stages: bool) -> Keys:
        stages = {"from": self.source, "to": self.target} if with_stages else {}
        return {"kind": self.kind, **stages, "rate": self.rate, **({"next": self.next} if self.next else {})}


class PathFinder:
    def __init__(self, entry: Entry, indices: Indices, stages: Stages, sections: Sections) -> None:
        self._entry, self._indices, self._stages, self._sections = entry, indices, stages, sections
        self._translator = Translator(entry, indices, stages, sections)
        self._expander = Expander(stages, sections, self._translator.given)

    def paths(self) -> dict[str, KernelPath]:
        terms = [(row, term) for row in self._kernels() for term in self._terms(row)]
        # Some models follow densities, not numbers, and so integrate each kernel over the state that it leaves.
        of_densities = not self._sections.content["totals"] and not any(
            self._spare_widths(term, self._ends(row)[0]) for row, term in terms
        )
        paths: dict[str, KernelPath] = {}
        for row, term in terms:
            spare = [] if of_densities else self._spare_widths(term, self._ends(row)[1])
            parts = [other for other in terms if other[0] is row]
            part = f"_{1 + sum(path.row is row for path in paths.values())}" * (len(parts) > 1)
            word = plain_name(row["kernel_id"] + part, [*paths, "births"])
            paths[word] = self._path(word, row, term, spare)
        return self._reached(paths)

    def _kernels(self) -> list[Row]:
        """The sub-kernels, without any row that only adds them up."""
        rows = [x for x in self._entry["IpmKernels"] if x["model_family"] not in ("IPM", "iteration_procedure")]
        rows = [row for row in rows if row["kernel_id"] != "K"] or rows
        if not rows:
            self._entry["Metadata"][0].refuse("IpmKernels.txt has no kernel for this model")
        levels = {level for levels in self._indices.ranges.values() for level in levels}
        for row in rows:
            if not all(self._ends(row)):
                row.refuse(f"kernel {row['kernel_id']} lacks its domain_start or domain_end")
            stem, _, level = row["kernel_id"].rpartition("_")
            if level in levels and sum(x["kernel_id"].rpartition("_")[0] == stem for x in rows) == len(levels) > 1:
                self._sections.caution(
                    f"{row.place}: kernel {row['kernel_id']} is named for level {level}, and yet it acts in every "
                    "level, as it does in R."
                )
        return rows

    def _ends(self, row: Row) -> tuple[str, str]:
        return self._indices.bare(row["domain_start"]), self._indices.bare(row["domain_end"])

    def _terms(self, row: Row) -> list[Term]:
        stages, target = self._stages, self._ends(row)[1]
        terms = self._expander.terms(self._translator.kernel(row, target))
        if target not in stages.domains:
            return terms
        # In these two cases R integrates once over the trait on arrival, whatever the formula has.
        once, clamped = ("*", stages.domains[target].width), stages.correction_in(row["kernel_id"]) == CLAMPED
        return [
            term._replace(widths=(*(x for x in term.widths if x != once), once))
            if stages.simple or (clamped and self._expander.distribution(term))
            else term
            for term in terms
        ]

    def _spare_widths(self, term: Term, integrated: str) -> list[Factor]:
        """The bin widths that are left in a term, once it has been integrated over this stage."""
        powers: collections.Counter[Node] = collections.Counter()
        for symbol, width in term.widths:
            powers[width] += 1 if symbol == "*" else -1
        if integrated in self._stages.domains:
            powers[self._stages.domains[integrated].width] -= 1
        return [("*" if power > 0 else "/", width) for width, power in powers.items() for _ in range(abs(power))]

    def _path(self, word: str, row: Row, term: Term, spare: Sequence[Factor]) -> KernelPath:
        sections, (source, target) = self._sections, self._ends(row)
        place, factors, arrival = f"{row.place}: kernel {row['kernel_id']}", [*term.factors, *spare], {}
        domain = self._stages.domains.get(target)
        if domain and (distribution := self._expander.distribution(term)):
            arrival = {domain.now.value: distribution}
        elif domain:
            keys = {"integral": product(term.arriving), "over": domain.arriving.value}
            arrival = {domain.now.value: sections.add("rates", f"{word}_arrival", keys)}
            factors.append(("*", arrival[domain.now.value]))
            if not term.arriving:
                sections.caution(
                    f"{place} has no distribution of {target} on arrival. It sends as many to each bin as to any "
                    "other, so lambda depends on the limits of the mesh."
                )
        else:
            factors += term.arriving
        if spare:
            widths = " and ".join(
                f"{'multiplied' if symbol == '*' else 'divided'} by the bin width {width.value} = "
                f"{sections.constant(width):.4g}"
                for symbol, width in spare
            )
            sections.caution(
                f"{place} gives the flow into '{target}' {widths}, so lambda depends on the database's mesh. "
                f"The factor is kept, in paths.{word}."
            )
        path = KernelPath(row, self._kind(row, term), source, target, product(factors), arrival)
        used = sections.states_in(product([*term.factors, *term.arriving]))
        for state in sorted(used - {*self._stages.states_of(source), domain and domain.arriving.value}):
            row.refuse(f"kernel {path.kernel} goes from '{source}' to '{target}', and so cannot use {_in_r(state)}")
        return path

    def _kind(self, row: Row, term: Term) -> str:
        """By its name, as P, F and C are used in the field; or else by the labels of the rates that it multiplies."""
        (source, target), ages = self._ends(row), self._indices.ages
        if ages and source == target and row["domain_end"].endswith(f"_{ages[0]}"):
            return BIRTH
        if letter := re.match(r"[PFC](?![A-Za-z])", row["kernel_id"]):
            return SURVIVAL if letter[0] == "P" else BIRTH
        if source not in self._stages.domains:
            return SURVIVAL
        if any(_OF_BIRTHS.search(label) for label in self._labels(product(term.factors), set())):
            return BIRTH
        everything = self._sections.used_by([product([*term.factors, *term.arriving])])
        if any(_OF_SURVIVAL.search(self._sections.labels.get(word, "")) for word in everything):
            return SURVIVAL
        self._sections.caution(
            f"{row.place}: nothing says whether kernel {row['kernel_id']} is survival or births, so it is left "
            "unsplit, and there is no R0 or lifespan. If you know which, give its path that kind."
        )
        return UNSPLIT

    def _labels(self, node: Node, seen: set[str]) -> Iterator[str]:
        """The labels of what an expression rests on, but not through a complement, such as 1 - flowering."""
        if node.operation == "name" and node.value not in seen:
            seen.add(node.value)
            yield self._sections.labels.get(node.value, "")
            yield from self._labels(self._sections.definition(node) or ONE, seen)
        elif node.operation != "-" or node.arguments[0] != ONE:
            for argument in node.arguments:
                yield from self._labels(argument, seen)

    def _reached(self, paths: Mapping[str, KernelPath]) -> dict[str, KernelPath]:
        """Without the stages that nobody can enter, which a model may not have."""
        reached = {path.target for path in paths.values() if path.kind != SURVIVAL} or {
            x.target for x in paths.values()
        }
        while more := {path.target for path in paths.values() if path.source in reached} - reached:
            reached |= more
        kept = {word: path for word, path in paths.items() if path.source in reached}
        for path in paths.values():
            if path.source not in reached:
                self._sections.caution(
                    f"{path.row.place}: no newborn ever reaches '{path.source}', so that stage and its kernel "
                    f"{path.kernel} are left out."
                )
            elif not any(other.source == path.target for other in paths.values()):
                self._sections.caution(
                    f"{path.row.place}: kernel {path.kernel} leads to '{path.target}', which no kernel leaves. "
                    "All who go there are lost."
                )
        if not kept:
            self._entry["IpmKernels"][0].refuse("no kernel starts in a state that any kernel leads to")
        return kept if len(kept) == len(paths) else self._reached(kept)


def _in_r(state: str) -> str:
    return f"{state.removesuffix('_next')}_2" if state.endswith("_next") else f"{state}_1"
