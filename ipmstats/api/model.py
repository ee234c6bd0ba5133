"""The public ``Model``."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from ipmstats.errors import IpmError, repeat, warn
from ipmstats.model.dependencies import Dependencies
from ipmstats.model.description import Description, describe
from ipmstats.model.document import merged, plain, read_document, revised
from ipmstats.model.overview import overview
from ipmstats.results import Block, Plottable

if TYPE_CHECKING:
    from ipmstats.api.fit import Fit
    from ipmstats.api.levels import Levels

PartLike: TypeAlias = pd.DataFrame | str | os.PathLike[str]
TableLike: TypeAlias = PartLike | Sequence[PartLike]


class Model(Plottable):
    """What is declared about a population: its states, rates and paths. It is checked, and cannot be changed.

    Parameters
    ----------
    **sections
        The sections of a model file, as dicts with the same keys: ``name``, ``each``, ``data``, ``states``,
        ``stages``, ``environment``, ``parameters``, ``covariates``, ``rates``, ``paths``, ``totals``, ``metrics``,
        ``evolution`` and ``source``.

    Examples
    --------
    >>> model = ipm.Model.from_file(ipm.datasets.example("perennial"))
    >>> fit = model.fit()
    """

    _dependencies: Dependencies
    _folder: Path | None

    def __init__(self, **sections: Any) -> None:
        vars(self).update(_dependencies=Dependencies(describe(sections)), _folder=None)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Model cannot be changed. Use model.replace(...) to get another.")

    def _unwrap(self) -> Description:
        return self._dependencies.description

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], *, data_dir: str | os.PathLike[str] | None = None) -> Model:
        """Read a model file.

        Parameters
        ----------
        path : str or path
            The TOML file.
        data_dir : str or path, optional
            Where its data files are; by default beside it.

        Returns
        -------
        Model
            The model. Its data are not read until it is fitted.
        """
        document, folder = (
            read_document(Path(path)),
            Path(path).parent if data_dir is None else Path(data_dir).expanduser(),
        )
        try:
            return model_of(Dependencies(describe(document)), folder, cls)
        except IpmError as error:
            raise type(error)(f"{path}: {error}", code=error.code) from None

    @classmethod
    def from_matrices(
        cls, survival: object, births: object = None, *, stages: Sequence[str] | None = None, **sections: Any
    ) -> Model:
        """Make a matrix model. Columns are stages now, and rows are stages next year.

        Parameters
        ----------
        survival : matrix, list or dict
            One matrix, a list with one for each year, or a dict of them by year. Without ``births`` it is the whole
            projection matrix, and results that must tell survival from births, such as R0, are refused.
        births : matrix, list or dict, optional
            The same for reproduction.
        stages : sequence of str, optional
            The names of the stages.
        **sections
            Other sections of a model file, such as ``environment``.

        Returns
        -------
        Model
            A model whose stages have no continuous state.

        Examples
        --------
        >>> ipm.Model.from_matrices([[0, 0], [0.5, 0.8]], [[0, 1.2], [0, 0]], stages=["young", "adult"])
        """
        from ipmstats.model.matrices import matrix_document

        return model_of(Dependencies(describe(merged(matrix_document(survival, births, stages), sections))), None, cls)

    @classmethod
    def from_padrino(cls, folder: str | os.PathLike[str], ipm_id: str) -> Model:
        """Translate a published model from the PADRINO database, as ``ipmstats import padrino`` does.

        Parameters
        ----------
        folder : str or path
            The folder or workbook of the database's tables, or the one that ``datasets.fetch("padrino")`` gives.
        ipm_id : str
            The model's id, as ``datasets.padrino`` lists it.

        Returns
        -------
        Model
            The model as the database writes it. Each fault that it has is a warning, now and when it is fitted.

        Raises
        ------
        ModelError
            With the code "not-translated", if the model cannot be translated. The message gives the table and line.

        Examples
        --------
        >>> ipm.Model.from_padrino(ipm.datasets.fetch("padrino"), "aaa323").fit().evaluate("lambda", "R0")
        """
        from ipmstats.padrino.tables import Database
        from ipmstats.padrino.translation import translate

        description = describe(translate(Database(folder), ipm_id))
        for caution in description.cautions:
            warn("source-caution", caution)
        return model_of(Dependencies(description), None, cls)

    @property
    def name(self) -> str:
        """The model's name."""
        return self._unwrap().name

    def to_dict(self) -> dict[str, Any]:
        """Copy the description.

        Returns
        -------
        dict
            The sections of a model file, which ``Model(**sections)`` takes.
        """
        return plain(self._unwrap().document)

    def replace(self, **sections: Any) -> Model:
        """Lay changes over this model, key by key.

        Parameters
        ----------
        **sections
            The changes, in the form of a model file. None removes a key. A rate that is given a new form, such as
            ``value`` in place of ``formula``, keeps at most its family and bounds.

        Returns
        -------
        Model
            Another model.

        Examples
        --------
        >>> model.replace(rates={"growth": {"sigma": "~ size"}}, states={"size": {"points": 200}})
        """
        return model_of(Dependencies(describe(revised(self._unwrap().document, sections))), self._folder, type(self))

    def fit(
        self, data: TableLike | Mapping[str, TableLike] | None = None, *, data_dir: str | os.PathLike[str] | None = None
    ) -> Fit:
        """Read the census and fit every rate by maximum likelihood.

        Parameters
        ----------
        data : DataFrame, path, list or dict, optional
            What stands in for the model's files. A list is stacked. With several tables, a dict by the table's name.
        data_dir : str or path, optional
            Where the model's files are.

        Returns
        -------
        Fit
            The fitted model, from which every analysis starts. A model with ``each`` is refused: use ``fit_each``.
        """
        from ipmstats.api.fit import Fit
        from ipmstats.fitted.fitting import fit_model, given_tables
        from ipmstats.fitted.model import Source
        from ipmstats.fitted.scenario import Scenario

        folder = self._folder if data_dir is None else Path(data_dir).expanduser().absolute()
        fitted = fit_model(self._dependencies, Source(folder, given_tables(self._unwrap(), data), self._folder))
        repeat(fitted.warnings)
        return Fit(Scenario(fitted))

    def fit_each(
        self,
        data: TableLike | Mapping[str, TableLike] | None = None,
        *,
        data_dir: str | os.PathLike[str] | None = None,
        jobs: int = 1,
    ) -> Levels:
        """Read the census once, and fit the model apart for each level of the columns under its key ``each``.

        Parameters
        ----------
        data : DataFrame, path or dict, optional
            As in ``fit``.
        data_dir : str or path, optional
            As in ``fit``.
        jobs : int, default 1
            The number of processes, or -1 for one on each core.

        Returns
        -------
        Levels
            The fit of each level, and the reason for each that has none.

        Examples
        --------
        >>> halves = model.replace(each="half", data={"plants": {"columns": {"half": "plant % 2"}}})
        >>> halves.fit_each().evaluate("lambda")
        """
        from ipmstats.api.levels import fit_levels
        from ipmstats.fitted.fitting import given_tables
        from ipmstats.fitted.model import Source

        folder = self._folder if data_dir is None else Path(data_dir).expanduser().absolute()
        return fit_levels(self._dependencies, Source(folder, given_tables(self._unwrap(), data), self._folder), jobs)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(self.name)

    def _blocks(self) -> Sequence[Block]:
        return overview(self._unwrap())


def model_of(dependencies: Dependencies, folder: Path | None, kind: type[Model] = Model) -> Model:
    """The public model for one that is checked already. Its data files are in ``folder``."""
    model = kind.__new__(kind)
    vars(model).update(_dependencies=dependencies, _folder=folder and folder.absolute())
    return model
