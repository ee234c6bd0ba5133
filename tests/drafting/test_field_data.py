"""Drafts for the public censuses, against the growth rates of models written by hand."""

import pandas as pd
import pytest

from ipmstats.drafting.draft import Drafter
from tests.drafts import draft_for, fit_of

CENSUSES = {
    "dracocephalum/Intro_to_IPMs_Exercises_Data.csv": 1.013,
    "lathyrus/lathyrus.rda": 0.965,
    "hypericum/dataIPMpackHypericum.csv.gz": 0.908,
    "cryptantha/dataIPMpackCryptantha.csv.gz": 0.877,
    "heliconia/HDP_survey.csv": 1.033,
}


@pytest.mark.parametrize("file", CENSUSES)
def test_a_sound_draft_after_few_questions(file, data_dir):
    drafter = Drafter(file, data_dir)
    draft = drafter.draft()
    assert len(draft.questions) <= 1
    draft = drafter.draft({draft.questions[0].key: 1}) if draft.questions else draft
    assert float(fit_of(draft, data_dir).evaluate("lambda")) == pytest.approx(CENSUSES[file], abs=0.02)


@pytest.mark.parametrize("file", ["cryptantha/dataIPMpackCryptantha.csv.gz", "hypericum/dataIPMpackHypericum.csv.gz"])
def test_names_are_only_a_hint(file, data_dir, tmp_path):
    table = pd.read_csv(data_dir / file, sep=";")
    numbered = table.set_axis([f"V{k + 1}" for k in range(table.shape[1])], axis="columns")
    found = [
        float(fit_of(draft_for(x, tmp_path, survival="line"), tmp_path).evaluate("lambda")) for x in (table, numbered)
    ]
    assert found[1] == pytest.approx(found[0], abs=0.002)
