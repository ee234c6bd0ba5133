"""The methods of ``Fit`` that show whether the mesh can be trusted."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ipmstats.analysis.eviction import Eviction, report_eviction
from ipmstats.api.core import FitCore, MetricLike
from ipmstats.errors import IpmError, collect, warn
from ipmstats.model.states import MAX_LATENT_POINTS, Age, Latent

_TOLERANCE = 1e-3


class NumericsMethods(FitCore):
    @property
    def mesh(self) -> pd.DataFrame:
        """Each trait's limits, points, rule and handling of eviction, whether given or chosen."""
        rows = {
            name: (mesh.lower + mesh.whole / 2, mesh.upper - mesh.whole / 2, mesh.points, mesh.rule, mesh.eviction)
            for name, mesh in self._fitted.compiled[0].space.meshes.items()
        }
        columns = ["lower", "upper", "points", "rule", "eviction"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="state"), columns)

    def eviction(self) -> Eviction:
        """What falls beyond the mesh, by size, and lambda under each way of handling it."""
        return report_eviction(self._demography().mean_kernel)

    def convergence(self, *metrics: MetricLike, seed: int | None = None, years: int | None = None) -> pd.DataFrame:
        """Metrics as each mesh is refined and widened, latent states get more nodes, and the last age rises.

        ``change`` is the greatest relative change in a row. One above 0.1% from the mesh is also a warning.
        """
        metrics = metrics or ("population" if self.model._dependencies.density_dependent else "lambda",)
        first = self.evaluate(*metrics, seed=seed, years=years).summary()["estimate"]
        rows, problems = {"as it is": first}, {}
        for label, (state, keys) in self._mesh_changes().items():
            try:
                with collect():
                    changed = self.replace(states=self._mesh_keys() | {state: self._mesh_keys().get(state, {}) | keys})
                    rows[label] = changed.evaluate(*metrics, seed=seed, years=years).summary()["estimate"]
            except IpmError as error:
                rows[label], problems[label] = first * float("nan"), str(error)
        table = pd.DataFrame(rows).T.rename_axis(columns=None)
        table["change"] = ((table - first).abs() / first.abs()).max(axis="columns")
        moved = table["change"][(table["change"] > _TOLERANCE) & ~table.index.str.contains("last age")]
        if len(moved):
            warn(
                "not-converged",
                f"The result depends on the mesh: {'; '.join(f'{x:.2%} with {label}' for label, x in moved.items())}. "
                "Make that change in the model and check again.",
            )
        return table.assign(problem=pd.Series(problems).reindex(table.index, fill_value="")) if problems else table

    def _mesh_keys(self) -> dict[str, dict[str, Any]]:
        """The meshes as keys of the model, so that what was chosen is not chosen again."""
        meshes = self._fitted.compiled[0].space.meshes
        return {
            name: {key: keys[key] for key in ("lower", "upper")} if meshes[name].whole else keys
            for name, keys in self.mesh.to_dict("index").items()
        }

    def _mesh_changes(self) -> dict[str, tuple[str, dict[str, Any]]]:
        changes: dict[str, tuple[str, dict[str, Any]]] = {}
        for name, state in self._fitted.description.states.items():
            if isinstance(state, Latent):
                nodes = min(2 * state.points, MAX_LATENT_POINTS)
                changes[f"{name}: {nodes} nodes"] = (name, {"points": nodes})
            elif isinstance(state, Age):
                last = state.last + max((state.last - state.first + 1) // 2, 1)
                changes[f"{name}: last age {last}"] = (name, {"last": last})
            else:
                mesh, keys = self._fitted.compiled[0].space.meshes[name], self._mesh_keys()[name]
                more = max(mesh.points // 4, 1)
                points = {} if mesh.whole else {"points": mesh.points + more}
                if not mesh.whole:
                    changes[f"{name}: {2 * mesh.points} points"] = (name, {"points": 2 * mesh.points})
                    lower = keys["lower"] - more * mesh.width
                    changes[f"{name}: lower limit {lower:.4g}"] = (name, {"lower": lower, **points})
                upper = keys["upper"] + more * mesh.width
                changes[f"{name}: upper limit {upper:.4g}"] = (name, {"upper": upper, **points})
        return changes
