"""Figures for a journal: the units of their axes, and their legends."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import ipmstats as ipm
from ipmstats.report.figure_files import column_figure
from ipmstats.report.sheet_units import sheet_units
from ipmstats.results import unwrap

MODEL = ipm.Model.from_file(ipm.datasets.example("perennial"))
SCALES = {
    "log(area)": np.log,
    "log10(area)": np.log10,
    "log1p(area)": np.log1p,
    "log(area + 0.5)": lambda x: np.log(x + 0.5),
    "sqrt(area)": np.sqrt,
}


def units(size):
    return sheet_units(unwrap(MODEL.replace(data={"plants": {"columns": {"size": size}}})))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.sampled_from(list(SCALES)), st.floats(0, 4), st.floats(0.2, 8))
def test_each_tick_stands_where_its_measure_lies_on_the_models_scale(size, low, span):
    figure = column_figure(lambda ax: ax.set(xlabel="size", xlim=(low, low + span)), units(size))
    ax = figure.axes[0]
    assert ax.get_xlabel().startswith("area (") and ax.get_xlim() == pytest.approx((low, low + span))
    shown = np.array([float(text.get_text().replace(",", "")) for text in ax.get_xticklabels()])
    np.testing.assert_allclose(SCALES[size](shown), ax.get_xticks(), atol=1e-9)


@pytest.mark.parametrize("size", ["log(area) / 2", "log(area) + log(height)", "area"])
def test_other_sizes_keep_the_models_scale(size):
    assert units(size) == {}


def test_the_hindcasts_legend_is_clear_of_its_data():
    fit = MODEL.fit()
    own = fit.plot("hindcast", part="recruits", ax=Figure(layout="constrained").subplots())
    column = column_figure(lambda ax: fit.plot("hindcast", part="recruits", ax=ax), {})
    for ax, legend in ((own, own.get_legend()), (column.axes[0], column.legends[0])):
        ax.figure.draw_without_rendering()
        assert not legend.get_window_extent().overlaps(ax.get_window_extent())
