import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import bethejax as bj
from bethejax.plots.style import add_legend, styles_for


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


def test_a_setting_makes_one_curve_for_each_level(ax):
    decoders = {f"bp:damping={x}": bj.BP(damping=x) for x in (0.6, 0.2)} | {"plain": bj.BP()}
    points = bj.sweep(bj.hamming(3), decoders, [1.0, 2.0], max_frames=300)
    first, _ = bj.plot_setting(points, "damping", ax).containers
    rates = [[0.2, points[2].block_error_rate], [0.6, points[0].block_error_rate]]
    assert first[0].get_xydata().tolist() == rates
    assert [x.get_text() for x in ax.get_legend().get_texts()] == ["bp at 1 dB", "bp at 2 dB"]


def test_our_decoders_keep_their_colours_and_the_legend_keeps_off_the_curves(ax):
    assert styles_for(["mine", "BL"])["BL"] == styles_for(["bp", "cccp", "bl"])["bl"]
    assert len({style["color"] for style in styles_for([*"abcde", "BP", "bp"]).values()}) == 7
    (line,) = ax.plot([0, 1], [1, 0])
    inside = add_legend(ax, {"one": line}).get_legend().get_window_extent()
    assert not line.get_transform().transform_path(line.get_path()).intersects_bbox(inside, False)
    ax.plot([0, 1], [0, 1])
    assert add_legend(ax, {"one": line}).get_legend().get_window_extent().x0 >= ax.bbox.x1


def test_a_figure_for_one_column_keeps_room_for_its_curves_and_shows_each_arrow():
    labels = [f"a decoder, number {at}" for at in range(4)]
    points = bj.sweep(bj.hamming(3), dict.fromkeys(labels, bj.BP()), [1.0, 15.0], max_frames=300)
    ax = (figure := Figure((3.5, 3), layout="constrained")).subplots()
    ax.plot([1, 15, 15, 1], [1e-3, 1, 1e-3, 1])  # No corner is left for the legend.
    bj.plot_error_rates(points, ax)
    figure.savefig(io.BytesIO())
    assert ax.bbox.width > 0.7 * figure.bbox.width and ax.bbox.height > 0.5 * figure.bbox.height
    for part in ax.get_legend(), ax.yaxis.label:
        assert all(figure.bbox.contains(*x) for x in part.get_window_extent().get_points())
    arrows = [line for line in ax.lines if line.get_gid()]
    assert len({str(x._marker.get_transform().transform((0, -1)).round(2)) for x in arrows}) == 4
