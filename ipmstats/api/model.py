"""The public ``Model``."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ipmstats.errors import IpmError, ModelError, repeat, suggest
from ipmstats.model.dependencies import Dependencies
from ipmstats.model.description import describe
from ipmstats.model.document import merged, plain, read_document
from ipmstats.model.rates import rate_in_words
from ipmstats.results import Block, Plottable

if TYPE_CHECKING:
    from ipmstats.api.fit import Fit


class Model(Plottable):
    """What is declared about a population: its states, rates and paths. It is checked, and cannot be changed.

    The keyword arguments are the sections of a model file, as dicts with the same keys: ``name``, ``data``,
    ``states``, ``stages``, ``environment``, ``parameters``, ``covariates``, ``rates``, ``paths``, ``totals``,
    ``metrics`` and ``evolution``.
    """

    _dependencies: Dependencies
    _folder: Path | None

    def __init__(self, **sections: Any) -> None:
        vars(self).update(_dependencies=Dependencies(describe(sections)), _folder=None)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Model cannot be changed. Use model.replace(...) to get another.")

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], *, data_dir: str | os.PathLike[str] | None = None) -> Model:
        """Read a TOML model file. Its data files are looked for in ``data_dir``, or else beside it."""
        document = read_document(Path(path))
        try:
            return cls._of(document, Path(path).parent if data_dir is None else Path(data_dir))
        except IpmError as error:
            raise type(error)(f"{path}: {error}", code=error.code) from None

    @classmethod
    def from_matrices(
        cls, survival: Any, births: Any = None, *, stages: Sequence[str] | None = None, **sections: Any
    ) -> Model:
        """A matrix model. Each argument is one matrix, a list with one for each year, or a dict of them by year.

        Columns are stages now, and rows are stages next year. Other sections, such as ``environment``, may be added.
        """
        from ipmstats.model.matrices import matrix_document

        return cls._of(merged(matrix_document(survival, births, stages), sections), None)

    @classmethod
    def _of(cls, document: Mapping[str, Any], folder: Path | None) -> Model:
        model = cls.__new__(cls)
        vars(model).update(_dependencies=Dependencies(describe(document)), _folder=folder and folder.absolute())
        return model

    @property
    def name(self) -> str:
        return self._dependencies.description.name

    def to_dict(self) -> dict[str, Any]:
        """A copy of the description, in the form of a model file."""
        return plain(self._dependencies.description.document)

    def replace(self, **sections: Any) -> Model:
        """A model with these changes laid over this one, key by key. None removes a key.

        A rate that is given a new form, such as ``value`` in place of ``formula``, keeps at most its family and bounds.
        """
        document = self.to_dict()
        changed = sections.get("rates")
        for name, change in changed.items() if isinstance(changed, Mapping) else ():
            old = document.get("rates", {}).get(name)
            forms = {"formula", "estimate", "value", "average", "mu"}
            if isinstance(change, Mapping) and isinstance(old, dict) and (forms & change.keys()) - old.keys():
                kept = ("family", "truncate") if {"formula", "mu"} & change.keys() else ()
                document["rates"][name] = {key: old[key] for key in kept if key in old}
        return self._of(merged(document, sections), self._folder)

    def fit(self, data: Any = None, *, data_dir: str | os.PathLike[str] | None = None) -> Fit:
        """Read the census and fit every rate by maximum likelihood.

        ``data`` stands in for the model's files: a DataFrame or a path, or a dict of them by table name.
        """
        from ipmstats.api.fit import Fit
        from ipmstats.api.fitted import Source, fit_model

        tables = self._dependencies.description.tables
        if data is not None and not isinstance(data, Mapping):
            if len(tables) != 1:
                raise ModelError(
                    f"data: the model has {len(tables)} tables ({', '.join(tables) or 'no rate is fitted'}), "
                    "so pass a dict with an entry for each that you want to replace."
                )
            data = dict.fromkeys(tables, data)
        for name in data or ():
            if name not in tables:
                raise ModelError(f"data: the model has no table '{name}'. {suggest(name, tables, 'tables')}")
        frames = {name: x.copy() if isinstance(x, pd.DataFrame) else x for name, x in (data or {}).items()}
        fitted = fit_model(self, Source(self._folder if data_dir is None else Path(data_dir).absolute(), frames))
        repeat(fitted.warnings)
        return Fit(fitted)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(self.name)

    def _blocks(self) -> Sequence[Block]:
        model = self._dependencies.description
        stages = "; ".join(f"{name} ({', '.join(stage.states) or 'no state'})" for name, stage in model.stages.items())
        rates = pd.DataFrame({"is": {name: rate_in_words(rate) for name, rate in model.rates.items()}})
        paths = pd.DataFrame.from_dict(
            {
                name: {
                    "kind": "unsplit" if path.unsplit else "birth" if path.birth else "survival",
                    **({"from": path.source, "to": path.target} if len(model.stages) > 1 else {}),
                    "rate": path.rate.text,
                    "next": ", ".join(f"{state}: {rate}" for state, rate in path.next.items()),
                }
                for name, path in model.paths.items()
            },
            orient="index",
        )
        tables = [rates.rename_axis(columns="rate")] if model.rates else []
        return [f"Model: {self.name}", f"Stages: {stages}", *tables, paths.rename_axis(columns="path")]
