"""Fits and draws in files. docs/long-runs.md describes the format."""

from __future__ import annotations

import os
import platform
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import ipmstats
from ipmstats.api.core import FitCore
from ipmstats.api.draws import Draws
from ipmstats.api.fit import Fit
from ipmstats.api.fitted import Fitted
from ipmstats.api.model import Model
from ipmstats.api.resampling import data_hash
from ipmstats.api.selection import Selection
from ipmstats.arrays import Array
from ipmstats.errors import IpmError, Notice, StorageError, listing, warn
from ipmstats.kernels.space import Mesh
from ipmstats.model.rates import Aggregate
from ipmstats.rates.estimates import FittedEstimate
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.storage import damaged, encode, read_archive, write_archive
from ipmstats.uncertainty.batches import Incident

_REMEDY = "Use another copy, or run the analysis again."


def save(path: str | os.PathLike[str], fit: FitCore, draws: Draws | None, *, overwrite: bool) -> None:
    fitted, arrays = fit._fitted, {}
    versions = {"ipmstats": ipmstats.__version__, "python": platform.python_version()}
    manifest = {
        "kind": "fit" if draws is None else "draws",
        "versions": versions | {name: metadata.version(name) for name in ("numpy", "scipy", "pandas", "numba")},
        "fit": _describe(fitted),
        "what_if": {"parameters": fit._edits, "scale": fit._scaled},
        "seed": fit._seed if draws is None else draws.seed,
        "long_runs": {"seed": fit._seed, "years": fit._years},
    }
    if draws is not None:
        selection = draws._selection or Selection({}, {})
        manifest["draws"] = {
            "method": draws.method,
            "covers": draws.covers,
            "warnings": [asdict(notice) for notice in draws.warnings],
            "failures": draws._failures,
            "resampling": draws._resampling,
            "pairing": draws._pairing,
            "candidates": {
                rate: [each and _describe(each) for each in models] for rate, models in selection.candidates.items()
            },
        }
        arrays = {"parameters": draws._vectors} | {f"winners{i}": x for i, x in enumerate(selection.winners.values())}
        if draws._year_counts is not None:
            arrays["year_counts"] = draws._year_counts
    write_archive(Path(path), manifest, arrays, overwrite=overwrite)
    if places := list(_functions(encode(fitted.description.document))):
        warn(
            "functions-not-saved",
            f"A file holds no code, so the Python functions at {listing(places)} are not in it. To open it, pass "
            f"them again: ipmstats.load(path, functions={{'{places[0]}': ...}}).",
        )


def load(path: str | os.PathLike[str], *, functions: Mapping[str, Callable[..., Any]] | None = None) -> Any:
    """Open a saved ``Fit`` or ``Draws``. No code is run, and the census is not needed.

    ``functions`` gives any Python functions of the model again, by their place, such as "rates.seeds.value".
    """
    if os.path.isdir(path):  # The folder of a report.
        path = next((file for name in ("draws.ipm", "fit.ipm") if (file := Path(path, name)).exists()), path)

    def function(place: str) -> Any:
        if place not in (functions or {}):
            raise StorageError(
                f"{path}: the model has a Python function at {place}, and a file holds no code. "
                f"Pass it again: load(path, functions={{'{place}': ...}}).",
                code="function-needed",
            )
        return (functions or {})[place]

    manifest, arrays = read_archive(Path(path), _REMEDY, function)
    try:
        edits = tuple((name, factor, term) for name, factor, term in manifest["what_if"]["parameters"])
        runs = manifest.get("long_runs", {"seed": manifest["seed"], "years": None})
        fit = Fit(
            _restore(manifest["fit"]), edits, manifest["what_if"]["scale"], _seed=runs["seed"], _years=runs["years"]
        )
        return fit if manifest["kind"] == "fit" else _restore_draws(fit, manifest, arrays)
    except IpmError as error:
        raise StorageError(f"{path}: the saved model cannot be opened. {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError):
        raise damaged(Path(path), _REMEDY) from None


def _functions(content: Any) -> Iterator[str]:
    if isinstance(content, dict):
        for key, value in content.items():
            yield from [value] if key == "$function" else _functions(value)


def _describe(fitted: Fitted) -> dict[str, Any]:
    try:
        meshes = {name: asdict(mesh) for name, mesh in fitted.compiled[0].space.meshes.items()}
    except IpmError:  # Rates can be fitted and saved before a kernel is possible.
        meshes = None
    return {
        "model": encode(fitted.description.document),
        "data_hash": data_hash(fitted),
        "parameter_names": fitted.vital.layout.names,
        "year_types": fitted.vital.years,
        "rates": {name: rate.to_json() for name, rate in fitted.rates.items()},
        "fitted_years": fitted.fitted_years,
        "observed": fitted.observed,
        "warnings": {key: [asdict(notice) for notice in notices] for key, notices in fitted.notices.items()},
        "meshes": meshes,
    }


def _restore(saved: Mapping[str, Any]) -> Fitted:
    model = Model._of(saved["model"], None)
    fitted = Fitted(
        model=model,
        source=None,
        census=None,
        rates={
            name: FittedEstimate.from_json(name, spec.estimate, spec.where, saved["rates"][name])
            if isinstance(spec, Aggregate)
            else FittedRegression.from_json(spec, saved["rates"][name])
            for name, spec in model._dependencies.description.estimated.items()
        },
        fitted_years={name: tuple(years) for name, years in saved["fitted_years"].items()},
        observed={name: (lower, upper) for name, (lower, upper) in saved["observed"].items()},
        notices={key: tuple(Notice(**notice) for notice in notices) for key, notices in saved["warnings"].items()},
        meshes=saved["meshes"] and {name: Mesh(**mesh) for name, mesh in saved["meshes"].items()},
        saved_from=saved["data_hash"],
    )
    vital = fitted.vital
    if [list(vital.layout.names), list(vital.years)] != [saved["parameter_names"], saved["year_types"]]:
        raise ValueError("the parameters are not those of the model")
    return fitted


def _restore_draws(fit: Fit, manifest: Mapping[str, Any], arrays: Mapping[str, Array]) -> Draws:
    saved, vectors = manifest["draws"], arrays["parameters"]
    if vectors.shape[1:] != fit._fitted.estimate.shape or any(len(x) != len(vectors) for x in arrays.values()):
        raise ValueError("the arrays do not suit the model")
    candidates = {rate: [each and _restore(each) for each in models] for rate, models in saved["candidates"].items()}
    winners = {rate: arrays[f"winners{i}"] for i, rate in enumerate(candidates)}
    return Draws._of(
        fit,
        vectors,
        method=saved["method"],
        seed=manifest["seed"],
        covers=saved["covers"],
        warnings=(Notice(**notice) for notice in saved["warnings"]),
        _pairing=saved["pairing"],
        _year_counts=arrays.get("year_counts"),
        _failures=[Incident(*failure) for failure in saved["failures"]],
        _selection=Selection(candidates, winners) if winners else None,
        _resampling=saved["resampling"],
    )
