import copy
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ipmstats as ipm
from tests.models import perennial, value, varying

PLANT = {"from": "plant", "to": "plant"}
STAGED = {"stages": {"plant": ["z"], "seed": []}, "paths": {"stay": PLANT, "recruit": PLANT}}
TO_SEED = {"kind": "birth", "from": "plant", "to": "seed", "rate": 1}


def staged(**paths):
    return {**STAGED, "paths": STAGED["paths"] | paths}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ratse": {}}, "ratse: unknown key. Did you mean 'rates'"),
        ({"format": 2}, "format: .* reads format 1, not 2"),
        ({"states": {"z": {"pionts": 5}}}, r"states\.z\.pionts: unknown key. Did you mean 'points'"),
        ({"states": {"z": {"lower": 7}}}, r"states\.z\.upper: must be above lower"),
        ({"states": {"z": {"rule": "mid"}}}, "Did you mean 'midpoint'"),
        ({"states": {"q": {"type": "latent"}}}, "either 'group'"),
        ({"states": {"q": {"type": "latent", "group": "id"}}}, r"states\.q\.group: no fitted rate"),
        ({"rates": {"seeds": {"value": "exp(zz)"}}}, r"rates\.seeds\.value: 'zz' is not a state.*Did you mean 'z'"),
        ({"rates": {"new": {"formla": "y ~ z", "family": "normal"}}}, "Did you mean 'formula'"),
        ({"rates": {"growth": {"sigma": None}}}, r"rates\.growth\.sigma: this key is required"),
        ({"rates": {"a": {"value": "b"}, "b": {"value": "a"}}}, r"rates\.[ab]: .* circle: [ab] -> [ab] -> [ab]"),
        ({"totals": {"n": "seeds"}, "rates": {"seeds": {"value": "1 / n"}}}, "circle"),
        ({"parameters": {"survival": 1}}, r"rates\.survival: \[parameters\] has this name too"),
        ({"parameters": {"s0": "one"}}, r"parameters\.s0: expected a finite number"),
        ({"parameters": {"rain": {"1": 2}}}, r"parameters\.rain: a parameter with a value for each year needs"),
        ({"paths": {"stay": {"next": None}}}, r"paths\.stay\.next: the distribution of 'z' on arrival is missing"),
        ({"paths": {"stay": {"next": {"z": "survival"}}}}, "'survival' has no distribution"),
        ({"paths": {"stay": {"next": {"z": "grwth"}}}}, "Did you mean 'growth'"),
        ({"paths": {"stay": {"to": "adult"}}}, r"paths\.stay\.to: there is no stage 'adult'"),
        ({"paths": {"stay": {"rate": "z_next"}}}, r"paths\.stay\.rate: it uses 'z_next'"),
        ({"rates": {"growth": {"mu": "z_next"}}}, r"paths\.stay\.next: .* circle"),
        ({"rates": {"growth": {"family": "poisson", "sigma": None}}}, "gives whole numbers"),
        (STAGED, r"stages\.seed: no path reaches this stage"),
        (staged(wait={"kind": "survival", "from": "seed", "to": "seed", "rate": 0.5}), "no newborn ever reaches"),
        (
            staged(bank=TO_SEED, wait={"kind": "survival", "from": "seed", "to": "seed", "rate": "survival"}),
            r"paths\.wait\.rate: survival uses the state 'z', which stage 'seed' lacks",
        ),
        ({"metrics": {"m": "z"}}, r"metrics\.m: 'z' is not a total"),
        ({"environment": {"chances": {"1": 0.5, "2": 0.6}}}, "sum to 1.1"),
    ],
)
def test_faults_are_named_with_their_place(changes, message):
    with pytest.raises(ipm.ModelError, match=message):
        perennial(**changes)


def test_too_many_points_are_refused():
    with pytest.raises(ipm.LimitError, match=r"states\.z\.points: 1,000,000 classes"):
        perennial(states={"z": {"points": 10**6}})


def test_a_gap_in_a_table_by_year():
    with pytest.raises(ipm.ModelError, match=r"parameters\.mast: there is no value for 10"):
        varying(parameters={"mast": {1: 1, 11: 2}}, paths={"recruit": {"rate": "mast * seeds"}}).fit()


def test_a_model_is_frozen_and_survives_copying():
    model = varying()
    with pytest.raises(AttributeError, match="cannot be changed"):
        model.name = "other"
    model.to_dict()["parameters"]["s0"] = 9
    assert model == varying() == pickle.loads(pickle.dumps(model)) == ipm.Model(**model.to_dict()) != perennial()


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "cannot be read"), (b"", "is empty"), (b"a = = 1", "not valid TOML.*line 1"), (b"name = '\xe9'", "UTF-8")],
)
def test_bad_files_are_named(tmp_path, content, message):
    path = tmp_path / "model.toml"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(ipm.ModelError, match=f"model.toml: .*{message}"):
        ipm.Model.from_file(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_as_editors_save_it(tmp_path, encoding):
    (tmp_path / "m.toml").write_text("[paths.born]\r\nkind = 'birth'\r\nrate = 1.25\r\n", encoding=encoding, newline="")
    assert value(ipm.Model.from_file(tmp_path / "m.toml").fit(), "lambda") == 1.25


def places(content, path=()):
    for key, inner in content.items() if isinstance(content, dict) else ():
        yield (*path, key)
        yield from places(inner, (*path, key))


WHOLE = varying(
    states={"age": {"type": "age", "first": 1, "last": 3}, "q": {"type": "latent", "sd": "spread", "points": 3}},
    totals={"n": "1", "cover": "z"},
    metrics={"mean_size": "cover / n"},
    covariates={"site": "wet"},
    evolution={"parameters": ["f0"], "bounds": {"f0": [-3, 0]}},
).to_dict()
JUNK = st.sampled_from(
    [None, True, -1, 0, 2, 1.5, 1e300, np.nan, np.inf, "", "z", "n", "site", "year", "growth", "age", "stage", "1/0",
     "'a'", [], [1], ["z"], {}, {"a": 1}, {"1": 1}]
)  # fmt: skip


@settings(max_examples=300)
@given(st.sampled_from(list(places(WHOLE))), JUNK)
def test_any_damage_to_a_model_gives_a_result_or_our_own_error(place, junk):
    document = inner = copy.deepcopy(WHOLE)
    for key in place[:-1]:
        inner = inner[key]
    inner[place[-1]] = junk
    try:
        assert np.isfinite(ipm.Model(**document).fit().evaluate(years=100).summary()["estimate"]).all()
    except ipm.IpmError as error:
        assert str(error)
