"""One model of the database, as the document of a model file."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from ipmstats.errors import IpmError, ModelError, listing
from ipmstats.model.description import FORMAT
from ipmstats.padrino.contradictions import contradictions
from ipmstats.padrino.environment import independently_resampled
from ipmstats.padrino.indices import Indices
from ipmstats.padrino.paths import SURVIVAL, KernelPath, PathFinder
from ipmstats.padrino.r_syntax import Untranslatable
from ipmstats.padrino.sections import Sections
from ipmstats.padrino.stages import Stages
from ipmstats.padrino.tables import Database, Entry
from ipmstats.padrino.trial import Trial

DATABASE = "PADRINO (Levin et al. 2022, Methods in Ecology and Evolution)"
_SOURCE = {
    "citation": "apa_citation", "doi": "doi", "population": "population_name", "country": "country",
    "treatment": "treatment", "remark": "remark",
}  # fmt: skip
_OF_TIME = re.compile(r"year|\byr\b|time|transition", re.IGNORECASE)


def translate(database: Database, ipm_id: str) -> dict[str, Any]:
    """The model as it is written. Its faults are listed under ``source.cautions``."""
    entry = database.entry(ipm_id)
    try:
        return _Translation(entry).document()
    except (IpmError, Untranslatable, RecursionError) as error:
        problem = "its expressions are nested too deeply" if isinstance(error, RecursionError) else str(error)
        raise ModelError(
            f"PADRINO {ipm_id} cannot be translated. {problem.rstrip('.')}. If the paper shows what was meant, "
            "write that in a copy of the table.",
            code="not-translated",
        ) from None


def species(entry: Entry) -> str:
    metadata = entry["Metadata"][0]
    return (metadata["species_accepted"] or metadata["species_author"]).replace("_", " ")


class _Translation:
    def __init__(self, entry: Entry) -> None:
        self.entry, self.metadata, self.sections = entry, entry["Metadata"][0], Sections()
        if self.metadata.flag("is_periodic"):
            self.metadata.refuse("the model is periodic, and the database does not give the order of its kernels")
        self.indices = Indices(entry)
        self.stages = Stages(entry, self.indices, self.sections)
        self.paths: Mapping[str, KernelPath] = PathFinder(entry, self.indices, self.stages, self.sections).paths()
        self.by = self.sections.reserve("level") if self.indices.levels else None

    def document(self) -> dict[str, Any]:
        for contradiction in contradictions(self.entry, self.indices):
            self.sections.caution(contradiction)
        self._caution_of_meaning()
        Trial(self.paths, self.stages, self.sections, self._model).run(self.entry["TestTargets"])
        title = f"{species(self.entry) or 'A model'}, PADRINO {self.metadata['ipm_id']}"
        return {"format": FORMAT, "name": title, "source": self._source(), **self._model()}

    def _model(self) -> dict[str, Any]:
        ends = dict.fromkeys(end for path in self.paths.values() for end in (path.source, path.target))
        stages = {stage: self.stages.states_of(stage) for stage in ends}
        written = self.sections.written({word: path.keys(len(stages) > 1) for word, path in self.paths.items()})
        states = {word: keys for word, keys in written.pop("states").items() if any(word in x for x in stages.values())}
        environment: dict[str, Any] = {"by": self.by, "years": list(self.indices.levels)} if self.by else {}
        if covariates := written.pop("covariates"):
            environment["covariates"] = independently_resampled(covariates)
        if events := written.pop("catastrophes"):
            environment["catastrophes"] = events
        sections = {"states": states, "stages": stages, "environment": environment, **written}
        return {section: content for section, content in sections.items() if content}

    def _source(self) -> dict[str, Any]:
        metadata, named = self.metadata, self.metadata["species_author"].replace("_", " ")
        source = {
            "database": DATABASE,
            "id": metadata["ipm_id"],
            "species": species(self.entry),
            "species_in_paper": named * (named != species(self.entry)),
            **{key: metadata[column] for key, column in _SOURCE.items()},
            "published": ", ".join(f"{x['target_name']} = {x['target_value']}" for x in self.entry["TestTargets"]),
            "cautions": self.sections.cautions,
        }
        return {key: value for key, value in source.items() if value}

    def _caution_of_meaning(self) -> None:
        """What is no fault, and yet changes how the results must be read."""
        caution, rows = self.sections.caution, self.indices.rows
        if all(path.kind == SURVIVAL for path in self.paths.values()):
            caution("No kernel gives births, so lambda is the rate at which those present die off.")
        others = [rows[x]["env_variable"] or x for x in self.indices.ranges]
        others = [
            x for x, index in zip(others, self.indices.ranges, strict=True) if not _OF_TIME.search(f"{x} {index}")
        ]
        if others and len(self.indices.levels) > 1:
            caution(
                f"The levels differ by {listing(others)}, and are held as year types. So lambda and lambda_s mix them "
                f"as if they followed each other at random. Ask for each, as year_lambda, or for one, as "
                f"lambda(year='{next(iter(self.indices.levels))}')."
            )
        if (step := self.metadata["periodicity"]) and not re.fullmatch(r"1(\.0*)?", step):
            caution(
                f"One step of this model is {step} years, so lambda and all times are by that step, and not by year."
            )
        if self.metadata.flag("has_time_lag"):
            caution(f"{self.metadata.place}: the model is marked as having a time lag, and its kernels have none.")
        if self.metadata.flag("has_dd") and not self.sections.content["totals"]:
            caution(f"{self.metadata.place}: the model is marked as density dependent, and its kernels use no numbers.")
