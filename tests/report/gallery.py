"""One of each kind of result that has pictures."""

import numpy as np

import ipmstats as ipm
from tests.detection.studies import study, with_detection
from tests.models import perennial, varying


def results():
    model = ipm.Model.from_file(ipm.datasets.example("perennial"))
    fit = model.replace(rates={"survival": {"formula": "survived ~ s(size) + (1 | year)"}}).fit()
    harvested, draws, run = fit.replace(scale={"survival": 0.9}), fit.normal_draws(80), fit.stochastic(years=500)
    limited = perennial(totals={"n": "1"}, paths={"recruit": {"rate": "2 * seeds / (1 + n / 100)"}}).fit()
    monocarp = varying(
        parameters={"b0": -8, "b1": 2},
        rates={"flowering": {"value": "logistic(b0 + b1 * z)"}, "seeds": {"value": "exp(z - 1.5)"}},
        paths={"stay": {"rate": "survival * (1 - flowering)"}, "recruit": {"rate": "survival * flowering * seeds"}},
        evolution={"parameters": ["b0"]},
    ).fit()
    constant = monocarp.replace(environment={"constant": "average"})
    grid = np.linspace(-10, -4, 7)

    def survival(fit):
        return fit.predict("survival", size=np.linspace(0, 6, 13))

    return {
        "Model": ipm.Model.from_file(ipm.datasets.example("lathyrus")),
        "Fit": fit,
        "RateFit": fit.replace(rates={"survival": {"formula": "survived ~ s(size) + (1 | year)"}}).rates["survival"],
        "RateFit detection": with_detection("~ size").fit(study(1, 200)).rates["survival"],
        "Kernel": fit.kernel(year=2014),
        "KernelPart": fit.kernel().path("stay"),
        "Eviction": fit.eviction(),
        "LifeHistory": fit.life_history(),
        "Ltre": fit.ltre(harvested),
        "YearLtre": fit.ltre(),
        "Projection": fit.project("recruits", years=15),
        "Equilibrium": limited.equilibrium(),
        "Sweep": fit.sweep("survival", [0.8, 0.9, 1], "lambda", scale=True),
        "Draws": draws,
        "Intervals": draws.evaluate(survival),
        "Ess": constant.ess(),
        "Landscape": constant.fitness_landscape({"b0": grid, "b1": np.linspace(1, 3, 6)}),
        "Invasibility": constant.pairwise_invasibility("b0", grid),
        "EssByYear": monocarp.ess_by_year(),
        "Forecast": fit.forecast(100, years=20, replicates=100),
        "Extinction": fit.extinction(100, threshold=40, years=20, replicates=100),
        "LongRun": run,
        "Fluctuations": run.structure("size"),
        "StochasticLtre": fit.stochastic_ltre(harvested, years=300),
    }
