"""An interaction with no rows for one pair of levels."""

import numpy as np
import pytest

import ipmstats as ipm
from tests.models import dense
from tests.uncertainty.cases import census, model


def without(year, site, right="C(year) * site", rate="survival", **changes):
    data = census().assign(site=lambda d: np.where(d["plot"] < 6, "dry", "wet"))
    data["survived"] = data["survived"].mask((data["year"] == year) & (data["site"] == site))
    described = model(ids=False, environment={"by": "year"}, covariates={"site": site}).replace(
        rates={"survival": {"formula": f"survived ~ z + {right}"}}, paths={"stay": {"rate": rate}}
    )
    return described.replace(**changes).fit(data)


@pytest.mark.parametrize(("year", "site"), [(2003, "wet"), (2001, "dry"), (2003, "dry")])
def test_the_pair_is_named_and_the_remedies_work(year, site):
    with pytest.raises(ipm.ModelError, match=rf"year is {year} and site is {site}.*C\(year\) \+ site.*years = "):
        dense(without(year, site))
    assert np.isfinite(dense(without(year, site, "C(year) + site"))).all()
    result = without(year, site, environment={"years": sorted({2001, 2002, 2003, 2004} - {year})})
    assert np.isfinite(dense(result)).all()
    means = result.rates["survival"].predict({"z": [1, 1], "year": [year, 2004], "site": [site, site]})["mean"]
    assert means.isna().tolist() == [True, False]


def test_a_path_may_go_round_the_pair(tmp_path):
    assert np.isfinite(dense(without(2001, "dry", rate="where(year == 2001, 0.5, survival)"))).all()
    with pytest.raises(ipm.ModelError, match="year is 2001 and site is dry"):
        dense(without(2001, "dry", rate="where(z < 0, 0.5, survival)"))


def test_the_other_site_has_a_kernel_and_a_saved_fit_remembers(tmp_path):
    result = without(2001, "dry", covariates={"site": "wet"})
    result.save(tmp_path / "fit.ipm")
    opened = ipm.load(tmp_path / "fit.ipm")
    np.testing.assert_allclose(dense(opened), dense(result))
    assert opened.rates["survival"].predict({"z": [1], "year": 2001, "site": "dry"})["mean"].isna().all()
