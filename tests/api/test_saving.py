import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ipmstats as ipm
from ipmstats.results import unwrap
from tests.uncertainty.cases import census, fitted, model

# Written by version 0.1.0 from the simulated census of tests/uncertainty/cases.py. Never write them again.
SAVED = Path(__file__).parent / "saved"


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (entries | change(entries)).items():
            archive.writestr(name, content)


def test_draws_with_a_spline_and_a_what_if_open_in_a_new_process(tmp_path):
    rates = {"growth": {"formula": "z_next ~ bs(z, df=4) + (1 | year)"}, "recruit_size": {"truncate": [-3, np.inf]}}
    fit = model("C(year)", rates=rates, states={"z": {"points": None, "rule": None}}).fit(census())
    draws = fit.replace(scale={"survival": 0.9}, parameters={"fecundity.z": 0.2}).bootstrap(4, by="year", seed=5)
    draws.save(tmp_path / "draws.ipm")
    code = "import sys, ipmstats; print(ipmstats.load(sys.argv[1]).evaluate('lambda_s').values['lambda_s'].tolist())"
    printed = subprocess.run([sys.executable, "-c", code, tmp_path / "draws.ipm"], capture_output=True, check=True)
    assert json.loads(printed.stdout) == draws.evaluate("lambda_s").values["lambda_s"].tolist()


def test_a_fit_reopens_without_its_census(tmp_path):
    fit = fitted("(1 | year)")
    fit.save(tmp_path / "fit.ipm")
    loaded = ipm.load(tmp_path / "fit.ipm")
    assert loaded.model == fit.model
    assert repr(loaded.rates["growth"]) == repr(fit.rates["growth"])
    pd.testing.assert_frame_equal(loaded.evaluate().summary(), fit.evaluate().summary(), check_exact=True)
    with pytest.raises(ipm.DataError, match="needs the census"):
        loaded.bootstrap(4)
    loaded.save(tmp_path / "again.ipm")
    with zipfile.ZipFile(tmp_path / "again.ipm") as archive:
        manifest = json.loads(archive.read("manifest.json"), parse_constant=pytest.fail)
    assert manifest["fit"]["data_hash"] == fit.census.fingerprint
    assert manifest["versions"]["ipmstats"] == ipm.__version__


def test_the_choices_of_replicates_are_saved(tmp_path):
    fit = model(rates={"fecundity": {"candidates": [{"formula": "seeds ~ z + I(z**2)"}]}}).fit(census())
    draws = fit.bootstrap(25, reselect="fecundity")
    draws.save(tmp_path / "draws.ipm")
    loaded = ipm.load(tmp_path / "draws.ipm")
    assert loaded.choices.equals(draws.choices)
    assert (loaded.evaluate("lambda").contrast("lambda", other=draws.evaluate("lambda")).values == 0).all(axis=None)


def test_format_1_still_opens():
    fit, draws = ipm.load(SAVED / "fit-format-1.ipm"), ipm.load(SAVED / "draws-format-1.ipm")
    assert float(fit.evaluate("lambda")) == pytest.approx(0.8872150826, abs=1e-8)
    assert draws.evaluate("lambda").values["lambda"].tolist() == pytest.approx(
        [0.82105195, 0.7434115084, 0.9410410606], abs=1e-8
    )


def test_a_python_function_must_be_given_again(tmp_path):
    def fecundity(z):
        return np.exp(0.3 * z)

    fit = model(rates={"fecundity": {"value": fecundity}}).fit(census())
    with pytest.warns(ipm.IpmWarning, match="functions-not-saved.*rates.fecundity.value"):
        fit.save(tmp_path / "fit.ipm")
    with pytest.raises(ipm.StorageError, match=r"Python function at rates\.fecundity\.value"):
        ipm.load(tmp_path / "fit.ipm")
    loaded = ipm.load(tmp_path / "fit.ipm", functions={"rates.fecundity.value": fecundity})
    assert float(loaded.evaluate("lambda")) == float(fit.evaluate("lambda"))


def test_nothing_is_overwritten_unless_asked(tmp_path):
    path = tmp_path / "fit.ipm"
    path.write_text("notes")
    with pytest.raises(ipm.StorageError, match="exists already"):
        fitted().save(path)
    assert path.read_text() == "notes"
    with pytest.raises(ipm.StorageError, match="cannot be written"):
        fitted().save(path / "inside.ipm")
    fitted().save(path, overwrite=True)
    assert isinstance(ipm.load(path), ipm.Fit)


def test_damage_anywhere_is_refused_or_harmless(tmp_path):
    path, draws = tmp_path / "draws.ipm", fitted().normal_draws(3)
    draws.save(path)
    whole = path.read_bytes()
    for position in range(0, len(whole), 53):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 0x5A]) + whole[position + 1 :])
        try:
            assert ipm.load(path).parameters.equals(draws.parameters)
        except ipm.StorageError as error:
            assert error.code == "damaged"


def test_other_files_are_refused(tmp_path):
    path, objects = tmp_path / "draws.ipm", io.BytesIO()
    with pytest.raises(ipm.StorageError, match="cannot be read"):
        ipm.load(path)
    fitted().normal_draws(3).save(path)
    np.save(objects, np.array([{}]), allow_pickle=True)
    rewritten(path, lambda _: {"parameters.npy": objects.getvalue()})
    with pytest.raises(ipm.StorageError, match="damaged, or was not written by ipmstats"):
        ipm.load(path)
    rewritten(path, lambda _: {"manifest.json": '{"format": 2}'})
    with pytest.raises(ipm.StorageError, match="reads format 1, not 2"):
        ipm.load(path)


def test_a_covariate_that_was_read_from_the_census_is_saved(tmp_path):
    data = census().assign(rain=lambda table: np.sin(table["year"]))
    environment = {"by": "year", "covariates": {"rain": {"column": "rain"}}}
    fit = model(environment=environment, rates={"survival": {"formula": "survived ~ z + rain"}}).fit(data)
    fit.save(tmp_path / "fit.ipm")
    assert float(ipm.load(tmp_path / "fit.ipm").evaluate("lambda_s")) == float(fit.evaluate("lambda_s"))


def test_a_model_file_of_format_1_still_runs():
    result = ipm.Model.from_file(SAVED / "model-format-1.toml").fit(census()).evaluate("population", "mean_cover")
    assert result.summary()["estimate"].tolist() == pytest.approx([276.400866, 6.748736], rel=1e-5)


def test_a_loaded_fit_keeps_the_seed_and_length_of_its_runs(tmp_path):
    fit = ipm.Fit(unwrap(fitted("C(year)")).with_run(seed=7, years=300))
    fit.save(tmp_path / "fit.ipm")
    found = ipm.load(tmp_path / "fit.ipm").evaluate("lambda_s")["lambda_s"]
    assert found == fitted("C(year)").evaluate("lambda_s", seed=7, years=300)["lambda_s"]
