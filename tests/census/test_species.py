import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ipmstats.census.species import species_columns
from tests import censuses


def found(name, levels, individuals=None):
    values = np.array(list(levels) * 20, dtype=object if isinstance(levels[0], str) else float)
    return [each.reason for each in species_columns({name: values}, individuals)]


@pytest.mark.parametrize(
    "name",
    ["species", "Sp.", "SPCODE", "speciesName", "Espèce", "espécie", "Baumart", "nombre_cientifico", "вид", "樹種"],
)
def test_a_name_that_means_species(name):
    assert found(name, ["a", "b"]) == found(name, [1, 2]) == ["its name means species"]
    assert found(name, ["a"]) == []


@pytest.mark.parametrize("name", ["n_species", "species_richness", "host_species", "start", "spike", "specimen", "id"])
def test_a_name_that_does_not(name):
    assert found(name, [1, 2]) == []


@pytest.mark.parametrize(
    ("levels", "form"),
    [
        (["Poa alpina", "Carex nigra (L.) Reichard"], "Latin"),
        (["Quercus_robur", "Acer_rubrum", "Inga_sp1"], "Latin"),
        (["P. alpina", "F. ovina"], "Latin"),
        (["BOGR2", "ARTRW8", "PSSP6"], "codes"),
        (["ACRU", "QUAL"], "codes"),
        (["POAALP", "FESOVI"], "codes"),
        (["faraoc", "hybapr", "tri2tu", "alsebl", "des2pa"], "codes"),
    ],
)
def test_values_that_look_like_species(levels, form):
    assert form in found("V3", levels)[0]
    assert found("plotid", levels) == found("Sites", levels) == found("neighbour", levels) == []


@pytest.mark.parametrize(
    "levels",
    [
        ["EAST", "WEST"],
        ["MALE", "FEMALE"],
        ["BALD1", "BALD2", "BALD3"],
        ["Maria Silva", "Anna Rossi"],
        ["North slope", "South slope"],
        ["Zona alta", "Zona baja"],
        ["Not found", "Newly tagged"],
        ["forest", "meadow"],
        ["SMITH", "JONES"],
    ],
    ids=str,
)
def test_values_that_do_not(levels):
    assert found("V3", levels) == []


def test_a_column_must_be_constant_within_individuals():
    assert found("species", ["a", "b"], np.arange(40) % 2)
    assert not found("species", ["a", "b"], np.arange(40) // 2)


def by_rates(name, levels, **difference):
    parts = [censuses.census(1, 500, 5), censuses.census(2, 500, 5, **difference)]
    parts = [censuses.as_transitions(part).assign(kind=k) for k, part in enumerate(parts)]
    rows = pd.concat(parts)
    columns = {name: np.array(levels, dtype=object)[rows["kind"]], "flowered": rows["flowered"].to_numpy()}
    arrays = (rows[key].to_numpy() for key in ("size", "surv", "size_next"))
    return species_columns(columns, (2 * rows["plant"] + rows["kind"]).to_numpy(), *arrays), parts


def test_levels_whose_rates_differ_greatly():
    (column,), parts = by_rates("V3", ["x", "y"], survival=-1.2)
    assert column.counts == {"x": len(parts[0]), "y": len(parts[1])}
    assert float(column.reason.split("differ ")[1].split("-")[0]) == pytest.approx(np.exp(1.2), rel=0.2)
    assert "growth" in by_rates("V3", ["x", "y"], growth=0.8)[0][0].reason
    assert by_rates("V3", ["x", "y"], survival=-0.3, growth=0.1)[0] == []


@pytest.mark.parametrize(("name", "levels"), [("plot", "xy"), ("Observer", "xy"), ("V3", "MF"), ("V3", ["adult", "x"])])
def test_but_not_plots_observers_sexes_or_stages(name, levels):
    assert by_rates(name, list(levels), survival=-1.2)[0] == []


@given(st.text(max_size=12), st.lists(st.none() | st.text(max_size=12), max_size=6))
def test_any_text_gives_counts_of_its_levels(name, levels):
    values = np.array(levels * 60, dtype=object)
    fates = np.arange(len(values)) % 2.0
    for each in species_columns({name: values, "sp": values}, np.arange(len(values)), fates, fates, fates):
        assert sum(each.counts.values()) == 60 * sum(level is not None for level in levels)
