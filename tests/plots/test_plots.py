import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import bethejax as bj


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.savefig(io.BytesIO())


def test_error_rates_show_rates_bounds_and_labels_as_text(ax):
    labels = ["$\\x$", "_=1+1"]
    points = bj.sweep(bj.hamming(3), dict.fromkeys(labels, bj.BP()), [1.0, 15.0], max_frames=300)
    assert bj.plot_error_rates(points, ax, ml_bound=True) is ax
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [*labels, "ML lower bound"]
    heights = {tuple(line.get_ydata()) for line in ax.lines}
    assert {(points[0].block_error_rate,), (points[1].block_error_interval()[1],)} <= heights
    assert len({container[0].get_marker() for container in ax.containers}) == 2


def test_the_steps_plot_ends_at_the_error_rate(ax):
    (point,) = bj.sweep(bj.hamming(3), bj.BP(), 1.0, max_frames=300, max_steps=123)
    line = bj.plot_steps([point], ax).lines[0]
    assert line.get_xydata()[-1].tolist() == [123, point.block_error_rate]


def test_free_energy_needs_diagnostics(ax):
    traces = [
        bj.unroll(bj.BP(), bj.hamming(3), np.ones(7), 3, diagnostics=flag) for flag in (True, False)
    ]
    assert (
        bj.plot_free_energy({"BP": traces[0]}, ax).lines[0].get_ydata() == traces[0].free_energy
    ).all()
    with pytest.raises(bj.InputError, match="diagnostics"):
        bj.plot_free_energy({"BP": traces[1]}, ax)


def test_the_matrix_and_its_graph_show_every_edge(ax):
    assert len(bj.plot_matrix(bj.hamming(3), ax).lines[0].get_xdata()) == 12
    assert len(bj.plot_tanner_graph(bj.hamming(3), ax).collections[0].get_segments()) == 12
