import io
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import ipmstats as ipm
from ipmstats.report.plots import PICTURES, kinds
from ipmstats.results import Plottable
from tests.report import gallery


@pytest.fixture(scope="module")
def results():
    return gallery.results()


def drawn(result, kind=None, **options):
    ax = Figure().subplots()
    assert result.plot(kind, ax=ax, **options) is ax
    return ax


def subclasses(base):
    return [each for child in base.__subclasses__() for each in (child, *subclasses(child))]


@pytest.mark.xdist_group("plots")
class TestPictures:
    @pytest.mark.parametrize(("name", "kind"), [(name, kind) for name, own in PICTURES.items() for kind in own])
    def test_each_is_drawn_and_labelled(self, results, name, kind):
        ax = drawn(results.get(f"{name} {kind}", results[name]), kind)
        ax.figure.savefig(io.BytesIO(), dpi=30)
        assert ax.has_data()
        assert ax.get_xlabel() or kind == "life_cycle"
        assert (
            ax.get_ylabel()
            or kind == "life_cycle"
            or any(not re.fullmatch(r"[-−\d.]*", text.get_text()) for text in ax.get_yticklabels())
            or ax.patches
        )

    def test_the_default_needs_nothing_special_of_a_model(self, results):
        assert [next(iter(kinds(results[name]))) for name in ("RateFit", "Fit")] == ["fit", "structure"]

    def test_every_result_that_offers_a_plot_has_one_and_the_manual_lists_it(self, results):
        for each in subclasses(Plottable):
            assert each.__subclasses__() or any(base.__name__ in PICTURES for base in each.__mro__), each
        manual = (Path(__file__).parents[2] / "docs/pictures.md").read_text()
        assert all(f"`{kind}`" in manual for result in results.values() for kind in kinds(result))

    def test_pictures_show_the_results_numbers(self, results):
        fit = results["Fit"]
        np.testing.assert_allclose(
            drawn(fit, "years").lines[0].get_ydata(), [fit.kernel(year=y).growth_rate for y in fit.years]
        )
        np.testing.assert_allclose(drawn(results["Kernel"]).collections[0].get_array(), results["Kernel"].surface())
        (line,) = (line for line in drawn(results["RateFit"]).lines if line.get_label() == "2014")
        np.testing.assert_allclose(line.get_ydata(), fit.predict("survival", size=line.get_xdata(), year=2014))

    def test_unknown_pictures_and_options(self, results):
        with pytest.raises(ipm.ModelError, match="Did you mean 'elasticity'"):
            results["Kernel"].plot("elastic")
        with pytest.raises(ipm.ModelError, match="no option 'colour'"):
            results["Kernel"].plot(colour="red")
