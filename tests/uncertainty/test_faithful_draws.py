"""Draws under what-ifs, with missing levels and series of years, and with dependence among rates."""

import numpy as np
import pandas as pd
import pytest

import ipmstats as ipm
from tests import censuses
from tests.uncertainty.cases import codes, fitted


def survival_model(formula, **sections):
    return ipm.Model(
        data={"plants": {}},
        stages={"adult": []},
        rates={"survival": {"formula": formula, "family": "bernoulli"}},
        paths={"stay": {"kind": "survival", "rate": "survival"}},
    ).replace(**sections)


class TestChangingACoefficient:
    def test_setting_it_warns_and_shifting_it_does_not(self, tmp_path):
        draws = fitted().bootstrap(20)
        own = draws.fit.parameters["survival.Intercept"]
        with pytest.warns(ipm.IpmWarning, match="parameter-frozen.*shift"):
            frozen = draws.replace(parameters={"survival.Intercept": own})
        assert "parameter-frozen" in codes(frozen.evaluate("lambda"))
        assert "parameter-frozen" in codes(frozen.fit.normal_draws(5))
        shifted = draws.replace(shift={"survival.Intercept": -0.5})
        assert "parameter-frozen" not in codes(shifted)
        change = shifted.parameters - draws.parameters
        assert change.pop("survival.Intercept").tolist() == pytest.approx([-0.5] * 20)
        assert (change == 0).all(axis=None)
        shifted.save(tmp_path / "draws.ipm")
        assert ipm.load(tmp_path / "draws.ipm").parameters.equals(shifted.parameters)

    def test_only_a_parameter_can_be_shifted(self):
        with pytest.raises(ipm.ModelError, match=r"shift: there is no parameter 'survival'"):
            fitted().replace(shift={"survival": 1})


def test_normal_draws_of_an_sd_near_zero_are_disowned():
    def fit(gap):
        """Years that differ by ``gap`` survivors in 400. Chance alone would give 10."""
        alive = [np.arange(4000) < 2000 + sign * gap for sign in (1, -1) * 3]
        rows = pd.DataFrame({"year": np.repeat(range(6), 4000), "survived": np.concatenate(alive).astype(int)})
        return survival_model("survived ~ (1 | year)", environment={"by": "year"}).fit(rows)

    flat = fit(32)
    assert 0 < flat.parameters["survival.sd(year)"] < 0.01
    assert "profile likelihood" in str(flat.normal_draws(5).warnings)
    assert "not-normal" not in codes(fit(100).normal_draws(5))


class TestAKernelAtOneSite:
    @pytest.fixture
    def plants(self):
        plot = np.repeat(range(24), 30)
        chance = np.where(plot // 2 == 7, 0.88, 0.5)
        survived = (np.random.default_rng(0).random(len(plot)) < chance).astype(int)
        return pd.DataFrame({"plot": plot, "site": [f"s{k // 2:02}" for k in plot], "survived": survived})

    def present(self, plants, site):
        """Whether each resample of plots has the site, from a count that is resampled with it."""
        model = survival_model("survived ~ 1", rates={"rows": {"estimate": f"sum(site == '{site}')"}})
        return model.fit(plants).bootstrap(100, by="plot").parameters["rows"] > 0

    @pytest.mark.parametrize("terms", ["site", "(1 | site)", "C(site, Treatment('s03'))"])
    def test_only_draws_that_lack_the_site_fail(self, plants, terms, tmp_path):
        draws = survival_model(f"survived ~ {terms}", covariates={"site": "s07"}).fit(plants).bootstrap(100, by="plot")
        result = draws.evaluate("lambda")
        assert result.values["lambda"].notna().equals(self.present(plants, "s07"))
        assert result.failures["code"].tolist() == ["not-estimable"]
        assert result.values["lambda"].min() > 0.6  # The other sites have 0.5.
        draws.save(tmp_path / "draws.ipm")
        for site in ("s00", "s03"):
            moved = ipm.load(tmp_path / "draws.ipm").replace(covariates={"site": site}).evaluate("lambda")
            assert moved.values["lambda"].notna().equals(self.present(plants, site))

    def test_a_missing_reference_is_not_predicted_or_listed(self, plants):
        draws = survival_model("survived ~ site", covariates={"site": "s07"}).fit(plants).bootstrap(100, by="plot")
        at_reference = draws.evaluate(lambda fit: fit.predict("survival", site="s00").item()).values.iloc[:, 0]
        assert at_reference.notna().equals(self.present(plants, "s00"))
        assert draws.parameters["survival.Intercept"].notna().equals(self.present(plants, "s00"))


@pytest.mark.parametrize(
    "rate", [{"formula": "recruits ~ 1", "family": "poisson"}, {"estimate": "mean(recruits)"}], ids=["fit", "estimate"]
)
@pytest.mark.parametrize("by", [None, "year+individual"])
def test_a_table_with_one_row_a_year_is_bootstrapped(rate, by):
    rng = np.random.default_rng(0)
    counts = pd.DataFrame({"year": range(12), "recruits": rng.poisson(50, 12)})
    plants = pd.DataFrame({"year": np.repeat(range(12), 30), "survived": rng.integers(2, size=360)})
    model = survival_model(
        "survived ~ 1",
        data={"plants": {"time": "year"}, "counts": {"time": "year"}},
        rates={"survival": {"data": "plants"}, "births": {"data": "counts", **rate}},
        paths={"born": {"kind": "birth", "rate": "births / 100"}},
    )
    draws = model.fit({"plants": plants, "counts": counts}).bootstrap(200, by=by)
    assert ("one-row-a-year" in codes(draws)) == (by is None)
    result = draws.evaluate("lambda", lambda fit: fit.predict("births").item())
    assert result.summary()["se"].iloc[1] == pytest.approx(np.sqrt(50 / 12), rel=0.35)
    assert result.overall["se"].notna().all()


TOTALS = {"from": "plants", "columns": {"recruits": "sum(seedling)", "seeds_made": "sum(seed_count)"}}
PREDICTED = TOTALS | {"columns": TOTALS["columns"] | {"seeds_made": "sum(predicted(flowering) * predicted(seeds))"}}


def with_establishment(totals, **keys):
    rates = {name: {"data": "plants"} for name in censuses.MODEL["rates"]} | {
        "establishment": {"data": "totals", **keys}
    }
    return censuses.model(data={"totals": totals}, rates=rates)


def log_rates(fit):
    output = fit.predict("flowering", size=3.5).item() * fit.predict("seeds", size=3.5).item()
    return {"output": np.log(output), "establishment": np.log(fit.predict("establishment").item())}


@pytest.mark.parametrize("of_totals", [False, True])
def test_recruits_per_seed_move_against_seeds_as_in_the_bootstrap(of_totals):
    ratio = "sum(recruits_next) / sum(seeds_made)"
    model = with_establishment(TOTALS, estimate=ratio) if of_totals else censuses.model()
    fit = model.fit(censuses.census(0, 150, flowering=-1.5, establishment=0.4))
    refitted, drawn = (draws.evaluate(log_rates).values for draws in (fit.bootstrap(300), fit.normal_draws(300)))
    assert refitted.corr().iloc[0, 1] < -0.3
    assert drawn.corr().iloc[0, 1] == pytest.approx(refitted.corr().iloc[0, 1], abs=0.15)
    assert drawn.std().tolist() == pytest.approx(refitted.std().tolist(), rel=0.2)
    product = fit.delta_method(lambda fit: sum(log_rates(fit).values()))
    assert product.summary()["se"].item() == pytest.approx(refitted.sum(axis=1).std(), rel=0.2)


def test_recruits_that_are_fitted_to_predicted_output_have_only_their_own_error():
    plants = censuses.census(0, 150, flowering=-1.5, establishment=0.4)
    keys = {"estimate": None, "formula": "recruits_next ~ 1", "family": "poisson", "per": "seeds_made"}
    parents = plants.loc[plants["year"] < 2009, "size"].to_numpy()

    def log_recruits(fit):
        output = fit.predict("flowering", size=parents) @ fit.predict("seeds", size=parents)
        return np.log(output * fit.predict("establishment").item())

    result = with_establishment(PREDICTED, **keys).fit(plants).delta_method(log_recruits)
    assert result.summary()["se"].item() == pytest.approx(plants["seedling"].sum() ** -0.5, rel=0.15)
