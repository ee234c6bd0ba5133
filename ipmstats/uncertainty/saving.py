"""Scenarios and their draws in files. docs/long-runs.md describes the format."""

from __future__ import annotations

import os
import platform
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, replace
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import IpmError, Notice, StorageError, listing, warn
from ipmstats.fitted.checks.run import census_warnings
from ipmstats.fitted.model import FittedModel
from ipmstats.fitted.scenario import Lacking, Scenario
from ipmstats.fitted.what_if import WhatIf
from ipmstats.kernels.space import Mesh
from ipmstats.kernels.vital import RateYears
from ipmstats.model.dependencies import Dependencies
from ipmstats.model.description import describe
from ipmstats.model.rates import Aggregate
from ipmstats.rates.estimates import FittedEstimate
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.storage import damaged, encode, read_archive, write_archive
from ipmstats.uncertainty.batches import Incident
from ipmstats.uncertainty.bootstrap.selection import Selection
from ipmstats.uncertainty.draw_set import OMISSION, DrawSet, Resampling
from ipmstats.uncertainty.overall.omissions import Jackknife, Omissions, omissions_for
from ipmstats.uncertainty.workers import Workers
from ipmstats.version import __version__

_REMEDY = "Use another copy, or run the analysis again."


def library_versions() -> dict[str, str]:
    """Those of the libraries on which numbers depend."""
    return {name: metadata.version(name) for name in ("numpy", "scipy", "pandas", "numba")}


def save(path: str | os.PathLike[str], scenario: Scenario, draws: DrawSet | None, *, overwrite: bool) -> None:
    fitted, arrays = scenario.require_estimate(), {}
    manifest = {
        "kind": "fit" if draws is None else "draws",
        "versions": {"ipmstats": __version__, "python": platform.python_version(), **library_versions()},
        "fit": _describe(fitted) | {"census_warnings": [asdict(notice) for notice in census_warnings(fitted)]},
        "what_if": {"parameters": scenario.what_if.saved_changes(), "scale": scenario.what_if.rate_factors},
        "seed": scenario.seed if draws is None else draws.seed,
        "long_runs": {"seed": scenario.seed, "years": scenario.years},
    }
    if draws is not None:
        selection, omissions = draws.selection or Selection({}, {}), omissions_for(draws, Workers(progress=False))
        manifest["draws"] = {
            "method": draws.method,
            "covers": draws.covers,
            "warnings": [asdict(notice) for notice in draws.warnings],
            "failures": draws.failures,
            "resampling": draws.resampling and draws.resampling._asdict(),
            "pairing": draws.pairing,
            "lacking": list(draws.lacking.items()),
            "candidates": {
                rate: [each and _describe(each) for each in models] for rate, models in selection.candidates.items()
            },
        }
        arrays = {"parameters": draws.vectors} | {f"winners{i}": x for i, x in enumerate(selection.winners.values())}
        if draws.year_counts is not None:
            arrays["year_counts"] = draws.year_counts
        manifest["overall"] = _describe_omissions(omissions)
    write_archive(Path(path), manifest, arrays, overwrite=overwrite)
    if places := list(_functions(encode(fitted.description.document))):
        warn(
            "functions-not-saved",
            f"A file holds no code, so the Python functions at {listing(places)} are not in it. To open it, pass "
            f"them again: ipmstats.load(path, functions={{'{places[0]}': ...}}).",
        )


def load(path: str | os.PathLike[str], functions: Mapping[str, Callable[..., object]]) -> Scenario | DrawSet:
    if os.path.isdir(path):  # The folder of a report.
        path = next((file for name in ("draws.ipm", "fit.ipm") if (file := Path(path, name)).exists()), path)

    def function(place: str) -> object:
        if place not in functions:
            raise StorageError(
                f"{path}: the model has a Python function at {place}, and a file holds no code. "
                f"Pass it again: load(path, functions={{'{place}': ...}}).",
                code="function-needed",
            )
        return functions[place]

    manifest, arrays = read_archive(Path(path), _REMEDY, function)
    try:
        what_if = WhatIf.from_saved(manifest["what_if"]["parameters"], manifest["what_if"]["scale"])
        runs = manifest.get("long_runs", {"seed": manifest["seed"], "years": None})
        scenario = Scenario(_restore(manifest["fit"]), what_if, seed=runs["seed"], years=runs["years"])
        return scenario if manifest["kind"] == "fit" else _restore_draws(scenario, manifest, arrays)
    except IpmError as error:
        raise StorageError(f"{path}: the saved model cannot be opened. {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError):
        raise damaged(Path(path), _REMEDY) from None


def _functions(content: object) -> Iterator[str]:
    if isinstance(content, dict):
        for key, value in content.items():
            yield from [value] if key == "$function" else _functions(value)


def _describe(fitted: FittedModel) -> dict[str, Any]:
    try:
        meshes = {name: asdict(mesh) for name, mesh in fitted.meshes.items()}
    except IpmError:  # Rates can be fitted and saved before a kernel is possible.
        meshes = None
    return {
        "model": encode(fitted.description.document),
        "data_hash": fitted.data_hash,
        "parameter_names": fitted.vital.layout.names,
        "year_types": fitted.vital.years,
        "rates": {name: rate.to_json() for name, rate in fitted.rates.items()},
        "fitted_years": {name: list(years.labels) for name, years in fitted.fitted_years.items()},
        "year_labels": {name: years._asdict() for name, years in fitted.fitted_years.items()},
        "observed": fitted.observed,
        "warnings": {key: [asdict(notice) for notice in notices] for key, notices in fitted.notices.items()},
        "meshes": meshes,
    }


def _restore(saved: Mapping[str, Any]) -> FittedModel:
    dependencies = Dependencies(describe(saved["model"]))
    fitted = FittedModel(
        dependencies=dependencies,
        source=None,
        census=None,
        rates={
            name: FittedEstimate.from_json(spec, saved["rates"][name])
            if isinstance(spec, Aggregate)
            else FittedRegression.from_json(spec, saved["rates"][name])
            for name, spec in dependencies.description.estimated.items()
        },
        fitted_years={
            name: _rate_years(years, saved.get("year_labels", {}).get(name))
            for name, years in saved["fitted_years"].items()
        },
        observed={name: (lower, upper) for name, (lower, upper) in saved["observed"].items()},
        notices={key: tuple(Notice(**notice) for notice in notices) for key, notices in saved["warnings"].items()},
        fixed_meshes=saved["meshes"] and {name: Mesh(**mesh) for name, mesh in saved["meshes"].items()},
        saved_hash=saved["data_hash"],
        saved_warnings=tuple(Notice(**notice) for notice in saved.get("census_warnings", ())),
    )
    vital = fitted.vital
    if [list(vital.layout.names), list(vital.years)] != [saved["parameter_names"], saved["year_types"]]:
        raise ValueError("the parameters are not those of the model")
    return fitted


def _rate_years(years: list[str], labelled: Mapping[str, Any] | None) -> RateYears:
    """A file without labels has each year serve itself."""
    if labelled is None:
        return RateYears({year: year for year in years})
    return RateYears(labelled["labels"], tuple(labelled["filled"]))


def _restore_draws(scenario: Scenario, manifest: Mapping[str, Any], arrays: Mapping[str, Array]) -> DrawSet:
    saved, vectors = manifest["draws"], arrays["parameters"]
    if vectors.shape[1:] != scenario.fitted.estimate.shape or any(len(x) != len(vectors) for x in arrays.values()):
        raise ValueError("the arrays do not suit the model")
    candidates = {rate: [each and _restore(each) for each in models] for rate, models in saved["candidates"].items()}
    winners = {rate: arrays[f"winners{i}"] for i, rate in enumerate(candidates)}
    notices = (Notice(**notice) for notice in saved["warnings"])
    return replace(
        DrawSet.of(scenario, vectors, saved["method"], manifest["seed"], saved["covers"], notices),
        pairing=saved["pairing"],
        year_counts=arrays.get("year_counts"),
        failures=[Incident(*failure) for failure in saved["failures"]],
        selection=Selection(candidates, winners) if winners else None,
        resampling=saved["resampling"] and Resampling(**saved["resampling"]),
        lacking=_lacking(saved),
        omissions=_restore_omissions(scenario, manifest.get("overall")),
    )


def _lacking(saved: Mapping[str, Any]) -> dict[int, Lacking]:
    return {draw: tuple((rate, column) for rate, column in pairs) for draw, pairs in saved.get("lacking", ())}


def _describe_omissions(omissions: Omissions) -> dict[str, Any]:
    if (refits := omissions.refits) is None:
        return {"reason": omissions.reason}
    return {
        "jackknives": [each._asdict() for each in omissions.jackknives],
        "notes": omissions.notes,
        "parameters": refits.vectors.tolist(),
        "year_counts": None if refits.year_counts is None else refits.year_counts.tolist(),
        "lacking": list(refits.lacking.items()),
    }


def _restore_omissions(scenario: Scenario, saved: Mapping[str, Any] | None) -> Omissions:
    if saved is None:
        return Omissions(
            reason="These draws were saved without the refits that it needs. Fit the model and draw again."
        )
    if "reason" in saved:
        return Omissions(reason=saved["reason"])
    jackknives = [Jackknife(**each) for each in saved["jackknives"]]
    refits = DrawSet.of(scenario, saved["parameters"], OMISSION, 0, "", ())
    if refits.vectors.shape != (sum(len(each.labels) for each in jackknives), len(scenario.fitted.estimate)):
        raise ValueError("the refits do not suit the model")
    counts = saved["year_counts"] and np.array(saved["year_counts"], dtype=float)
    return Omissions(replace(refits, year_counts=counts, lacking=_lacking(saved)), jackknives, saved["notes"])
