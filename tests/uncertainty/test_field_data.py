import pytest

import ipmstats as ipm


@pytest.fixture
def fit(models_dir, data_dir):
    return lambda name: ipm.Model.from_file(models_dir / f"{name}.toml", data_dir=data_dir).fit()


def test_heliconia_has_the_reference_standard_error(fit):
    """A bootstrap by plant in R gives about 0.0013. With 100 replicates its own error is 7%."""
    result = fit("heliconia").bootstrap(100).evaluate("lambda_s", years=1000)
    assert result.summary().loc["lambda_s", "se"] == pytest.approx(0.0013, rel=0.2)
    assert result.failures.empty


def test_the_methods_agree_on_dracocephalum(fit):
    fitted = fit("dracocephalum")
    results = [draws.evaluate("lambda") for draws in (fitted.bootstrap(400), fitted.normal_draws(400))]
    errors = [result.summary().loc["lambda", "se"] for result in (*results, fitted.delta_method("lambda"))]
    assert max(errors) < 1.25 * min(errors)


def test_carlina_keeps_replicates_with_a_year_in_which_all_survive(fit):
    def best_year(draw):
        return max(draw.predict("survival", z=3, year=year).item() for year in draw.years)

    draws = fit("carlina").bootstrap(30)
    result = draws.evaluate("population", best_year, years=300)
    assert (result.values["best_year"] > 0.9999).sum() >= 3
    assert draws.failures.empty
    assert result.failures.empty
