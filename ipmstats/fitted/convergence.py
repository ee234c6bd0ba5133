"""Whether results depend on the mesh."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from ipmstats.analysis.metrics.registry import NamedMetric
from ipmstats.errors import IpmError, collect, warn
from ipmstats.fitted.changes import changed
from ipmstats.fitted.evaluate import AnyMetric, evaluate
from ipmstats.fitted.model import FittedModel
from ipmstats.fitted.scenario import Scenario
from ipmstats.model.states import MAX_LATENT_POINTS, Age, Latent

_TOLERANCE = 1e-3


def mesh_table(fitted: FittedModel) -> pd.DataFrame:
    rows = {
        name: (mesh.lower + mesh.whole / 2, mesh.upper - mesh.whole / 2, mesh.points, mesh.rule, mesh.eviction)
        for name, mesh in fitted.meshes.items()
    }
    columns = ["lower", "upper", "points", "rule", "eviction"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="state"), columns)


def convergence(scenario: Scenario, metrics: Sequence[AnyMetric] = ()) -> pd.DataFrame:
    fitted = scenario.fitted
    default = "population" if fitted.dependencies.density_dependent else "lambda"
    metrics = metrics or [NamedMetric.parse(default, fitted.description)]

    def estimates(each: Scenario) -> pd.Series:
        return pd.Series({name: value.estimate for name, value in evaluate(each, metrics).items()}, dtype=float)

    first, present = estimates(scenario), _mesh_keys(fitted)
    rows, problems = {"as it is": first}, {}
    for label, (state, keys) in _mesh_changes(fitted).items():
        try:
            with collect():
                rows[label] = estimates(changed(scenario, states=present | {state: present.get(state, {}) | keys}))
        except IpmError as error:
            rows[label], problems[label] = first * float("nan"), str(error)
    table = pd.DataFrame(rows).T.rename_axis(columns=None)
    table["change"] = ((table - first).abs() / first.abs()).max(axis="columns")
    moved = table["change"][(table["change"] > _TOLERANCE) & ~table.index.str.contains("last age")]
    if len(moved):
        warn(
            "not-converged",
            f"The result depends on the mesh: {'; '.join(f'{_share(x)} with {label}' for label, x in moved.items())}. "
            "Make that change in the model and check again.",
            effect=moved.max() if list(first.index) == [default] else None,
            effect_on=default,
        )
    return table.assign(problem=pd.Series(problems).reindex(table.index, fill_value="")) if problems else table


def _share(change: float) -> str:
    return f"{change:.2%}" if change <= 1 else "more than its own size"


def _mesh_keys(fitted: FittedModel) -> dict[str, dict[str, Any]]:
    """The meshes as keys of the model, so that what was chosen is not chosen again."""
    return {
        name: {key: keys[key] for key in ("lower", "upper")} if fitted.meshes[name].whole else keys
        for name, keys in mesh_table(fitted).to_dict("index").items()
    }


def _mesh_changes(fitted: FittedModel) -> dict[str, tuple[str, dict[str, Any]]]:
    changes: dict[str, tuple[str, dict[str, Any]]] = {}
    for name, state in fitted.description.states.items():
        if isinstance(state, Latent):
            nodes = min(2 * state.points, MAX_LATENT_POINTS)
            changes[f"{name}: {nodes} nodes"] = (name, {"points": nodes})
        elif isinstance(state, Age):
            last = state.last + max((state.last - state.first + 1) // 2, 1)
            changes[f"{name}: last age {last}"] = (name, {"last": last})
        else:
            mesh, keys = fitted.meshes[name], _mesh_keys(fitted)[name]
            more = max(mesh.points // 4, 1)
            points = {} if mesh.whole else {"points": mesh.points + more}
            if not mesh.whole:
                changes[f"{name}: {2 * mesh.points} points"] = (name, {"points": 2 * mesh.points})
                lower = keys["lower"] - more * mesh.width
                if mesh.scale != "raw" or lower >= 0:
                    changes[f"{name}: lower limit {lower:.4g}"] = (name, {"lower": lower, **points})
                elif mesh.lower > 0:
                    changes[f"{name}: lower limit 0"] = (name, {"lower": 0.0, **points})
            upper = keys["upper"] + more * mesh.width
            changes[f"{name}: upper limit {upper:.4g}"] = (name, {"upper": upper, **points})
    return changes
