"""Drafting a model for a table, as ``ipmstats init`` does."""

import tomllib

import ipmstats as ipm
from ipmstats.drafting.draft import Drafter


def draft_for(table, folder, **answers):
    table.to_csv(folder / "census.csv", index=False)
    return Drafter("census.csv", folder).draft(answers)


def fit_of(draft, folder):
    assert not draft.questions, draft.questions
    return ipm.Model(**tomllib.loads(draft.text)).fit(data_dir=folder)


def drafted_fit(table, folder, **answers):
    return fit_of(draft_for(table, folder, **answers), folder)
