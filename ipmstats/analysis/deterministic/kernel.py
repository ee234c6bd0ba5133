"""The public ``Kernel``: one kernel's growth rate, eigenvectors, surfaces and sensitivities."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.analysis.deterministic import sensitivity
from ipmstats.analysis.deterministic.labels import Labels, Margin
from ipmstats.analysis.deterministic.starts import labels_of
from ipmstats.arrays import Array
from ipmstats.errors import ModelError, suggest
from ipmstats.kernels.operator import Operator
from ipmstats.model.keys import Section
from ipmstats.results import Block, Plottable

_PATH = "path"
_NUMBERS_AT_ONCE = 2_000_000


@dataclass(frozen=True, repr=False, eq=False)
class KernelPart(Plottable):
    """Some of the paths of a kernel. ``Kernel.path`` makes one.

    Its elasticities use the whole kernel's eigenvectors, and so are its part of the whole kernel's elasticities.

    Attributes
    ----------
    title : str
        The heading under which it prints.
    paths : tuple of str
        The names of its paths.

    Examples
    --------
    >>> births = fit.kernel().path("births")
    >>> births.elasticity("size")
    """

    _kernel: ConstantKernel
    title: str
    paths: tuple[str, ...]

    def _unwrap(self) -> ConstantKernel:
        return self._kernel

    @property
    def states(self) -> tuple[str, ...]:
        """The names that identify a cell: "stage", if there are several stages or no states, and then each state."""
        return self._labels.names

    def matrix(self) -> pd.DataFrame:
        """Form the dense matrix that projects the numbers in cells by one year.

        Returns
        -------
        pandas.DataFrame
            A column for each cell now, and a row for each cell next year.

        Raises
        ------
        LimitError
            If there are more than 10,000 cells.
        """
        dense, margin = self._operator.dense(), self._labels.margin()
        order = np.argsort(margin.codes)
        if (np.diff(order) != 1).any():
            dense = dense[np.ix_(order, order)]
        return pd.DataFrame(dense, _as_next(margin.index), margin.index, copy=False)

    def surface(self, of: str = "kernel", *, now: str | None = None, next: str | None = None) -> pd.DataFrame:
        """Tabulate the kernel, its sensitivity or its elasticity, from one state now to one state next year.

        Parameters
        ----------
        of : {"kernel", "sensitivity", "elasticity"}, default "kernel"
            The kernel is per unit of the next state, and is averaged over the parent's other states by the stable
            structure. The sensitivity is v(next) w(now), and the elasticity is summed over the other states; both are
            per unit of both states.
        now, next : str, optional
            The state this year and the state next year; either may be "stage". If only one is given it serves for both.
            The default is the first trait or, without traits, the first of ``states``.

        Returns
        -------
        pandas.DataFrame
            A column for each class of ``now``, and a row for each class of ``next``. Stages that lack the state are not
            shown.
        """
        of = Section("", {"of": of}).choice("of", ("kernel", "sensitivity", "elasticity"))
        now = now or next or self._labels.main
        columns, rows = self._labels.margin([now]), self._labels.margin([next or now])
        kernel = self._kernel
        if of == "kernel":
            values = self._between(columns, columns.shares(kernel.stable_structure), rows, np.ones(1))
            values /= rows.widths[:, None]
        elif of == "sensitivity":
            value = rows.sum(kernel.reproductive_value * rows.shares(kernel.stable_structure))
            values = np.outer(value, columns.sum(kernel.stable_structure) / columns.widths)
        else:
            values = self._between(columns, kernel.stable_structure, rows, kernel.reproductive_value)
            values /= kernel.growth_rate * np.outer(rows.widths, columns.widths)
        surface = pd.DataFrame(values, _as_next(rows.index), columns.index)
        return surface.loc[surface.index.notna(), surface.columns.notna()]

    def elasticity(self, *by: str, density: bool = False) -> pd.Series:
        """Sum the elasticities of lambda, v(y) K(y, x) w(x) / lambda (Ellner & Rees 2006, equation 14).

        Parameters
        ----------
        *by : str
            "path" (the default), states of this year such as "size" or "stage", or both.
        density : bool, default False
            Whether to divide by the width of each class, so that the result does not depend on the mesh.

        Returns
        -------
        pandas.Series
            The elasticity in each class. Without ``density``, those of a whole kernel sum to 1.
        """
        by = by or (_PATH,)
        states = [name for name in by if name != _PATH]
        if len(states) == len(by):
            return self._labels.total(self._elasticities(self._operator), by, name="elasticity", density=density)
        parts = {name: self._elasticities(self._only([name])) for name in self.paths}
        if not states:
            return pd.Series({name: part.sum() for name, part in parts.items()}, name="elasticity").rename_axis(_PATH)
        margins = {k: self._labels.total(part, states, name="elasticity", density=density) for k, part in parts.items()}
        return pd.concat(margins, names=[_PATH]).reorder_levels(by)

    @functools.cached_property
    def _labels(self) -> Labels:
        return labels_of(self._kernel)

    @functools.cached_property
    def _operator(self) -> Operator:
        return self._only(self.paths)

    def _only(self, paths: Sequence[str]) -> Operator:
        return self._kernel.operator.only(np.array([path.name in paths for path in self._labels.structure.paths]))

    def _elasticities(self, operator: Operator) -> Array:
        kernel = self._kernel
        return operator.apply(kernel.reproductive_value, transpose=True) * kernel.stable_structure / kernel.growth_rate

    def _between(self, columns: Margin, numbers: Array, rows: Margin, value: Array) -> Array:
        """The total ``value`` that the ``numbers`` in each class of ``columns`` send to each class of ``rows``."""
        batches = np.array_split(np.arange(len(columns)), 1 + len(columns) * len(numbers) // _NUMBERS_AT_ONCE)
        sent = [
            rows.sum(value * self._operator.apply((columns.codes == batch[:, None]) * numbers))
            for batch in batches
            if len(batch)
        ]
        return np.concatenate(sent).T

    def _blocks(self) -> Sequence[Block]:
        return [self.title, self.elasticity().to_frame()]


@dataclass(frozen=True, repr=False, eq=False)
class Kernel(KernelPart):
    """One kernel, analysed as if it held every year. ``Fit.kernel`` makes one.

    Where a method groups cells by a state, the stages that lack that state share a last class, labelled NaN.

    Attributes
    ----------
    title : str
        The heading under which it prints, which says which kernel it is.
    paths : tuple of str
        The names of the model's paths.

    Examples
    --------
    >>> kernel = fit.kernel()
    >>> kernel.growth_rate
    >>> kernel.stable_structure("size", density=True)
    >>> kernel.elasticity("path", "size")
    """

    @property
    def growth_rate(self) -> float:
        """Lambda, the asymptotic growth rate: the kernel's dominant eigenvalue."""
        return self._kernel.growth_rate

    @functools.cached_property
    def damping_ratio(self) -> float:
        """Lambda over the modulus of the second eigenvalue. The larger it is, the sooner the structure is stable."""
        return self._kernel.damping_ratio()

    def path(self, *names: str) -> KernelPart:
        """Pick out some of the kernel's paths.

        Parameters
        ----------
        *names : str
            One or more names of paths. "births" stands for all birth paths and "survival" for all others, unless a path
            has that name itself.

        Returns
        -------
        KernelPart
            The sum of those paths.
        """
        paths = self._labels.structure.paths
        kinds = {"survival": [p.name for p in paths if not p.birth], "births": [p.name for p in paths if p.birth]}
        known = kinds | {name: [name] for name in self.paths}
        for name in names or [""]:
            if name not in known:
                raise ModelError(f"There is no path '{name}'. {suggest(name, known, 'paths')}")
            if name not in self.paths:
                self._kernel.require_split(f"The part '{name}'")
        chosen = tuple(path for path in self.paths if any(path in known[name] for name in names))
        return KernelPart(self._kernel, f"{self.title}: {', '.join(names)}", chosen)

    def stable_structure(self, *by: str, density: bool = False) -> pd.Series:
        """Give the stable structure w, the dominant right eigenvector.

        Parameters
        ----------
        *by : str
            The states to group the cells by; "stage" counts as one. With none, each cell is a class of its own.
        density : bool, default False
            Whether to divide by the width of each class, so that the result does not depend on the mesh.

        Returns
        -------
        pandas.Series
            The share of the population in each class. Without ``density``, the shares sum to 1.
        """
        return self._labels.total(self._kernel.stable_structure, by, name="stable_structure", density=density)

    def reproductive_value(self, *by: str) -> pd.Series:
        """Give the reproductive value v, the dominant left eigenvector, scaled so that v . w = 1.

        Parameters
        ----------
        *by : str
            The states to group the cells by; "stage" counts as one. With none, each cell is a class of its own.

        Returns
        -------
        pandas.Series
            The mean value of the individuals in each class, at the stable structure.
        """
        kernel = self._kernel
        return self._labels.average(kernel.reproductive_value, kernel.stable_structure, by, name="reproductive_value")

    def rate_sensitivity(self, rate: str, *by: str, density: bool = False) -> pd.Series:
        """Give the change in lambda for each unit that is added to a vital rate within each class.

        Parameters
        ----------
        rate : str
            A rate, such as "survival", or a parameter of a transition's distribution, such as "growth.mu".
        *by : str
            The states to group the cells by; "stage" counts as one. With none, each cell is a class of its own.
        density : bool, default False
            Whether to divide by the width of each class, so that the result does not depend on the mesh.

        Returns
        -------
        pandas.Series
            The sensitivity in each class.
        """
        return self._labels.total(sensitivity.rate_sensitivity(self._kernel, rate), by, name=rate, density=density)

    def rate_elasticity(self, rate: str, *by: str, density: bool = False) -> pd.Series:
        """Give the proportional change in lambda for a proportional change in a vital rate within each class.

        Parameters
        ----------
        rate : str
            A rate, such as "survival", or a parameter of a transition's distribution, such as "growth.sigma".
        *by : str
            The states to group the cells by; "stage" counts as one. With none, each cell is a class of its own.
        density : bool, default False
            Whether to divide by the width of each class, so that the result does not depend on the mesh.

        Returns
        -------
        pandas.Series
            The elasticity in each class.
        """
        return self._labels.total(sensitivity.rate_elasticity(self._kernel, rate), by, name=rate, density=density)

    def rate_effects(self) -> pd.DataFrame:
        """Tabulate the effect on lambda of each vital rate, changed in all states at once.

        Returns
        -------
        pandas.DataFrame
            The ``sensitivity`` and ``elasticity``, with a row for each rate whose mean the kernel uses and for each
            parameter of a transition's distribution.
        """
        kernel, names = self._kernel, sensitivity.kernel_rates(self._labels.structure.vital)
        columns = {
            "sensitivity": [sensitivity.rate_sensitivity(kernel, name).sum() for name in names],
            "elasticity": [sensitivity.rate_elasticity(kernel, name).sum() for name in names],
        }
        return pd.DataFrame(columns, pd.Index(names, name="rate"))

    def parameter_effects(self) -> pd.DataFrame:
        """Tabulate the effect on lambda of each parameter.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, with its ``value``, ``sensitivity`` and ``elasticity``.
        """
        values, slopes = self._labels.parameters, sensitivity.parameter_sensitivities(self._kernel)
        return pd.DataFrame(
            {"value": values, "sensitivity": slopes, "elasticity": values * slopes / self.growth_rate},
            pd.Index(self._labels.structure.vital.layout.names, name="parameter"),
        )

    def _blocks(self) -> Sequence[Block]:
        cells = f"{self._operator.size:,} cells, by {', '.join(self.states)}"
        blocks: list[Block] = [self.title, f"Lambda is {self.growth_rate:.6g}. There are {cells}."]
        return [*blocks, self.elasticity().to_frame()] if self.growth_rate > 0 else blocks


def _as_next(index: pd.Index) -> pd.Index:
    return index.set_names([f"{name}_next" for name in index.names])
