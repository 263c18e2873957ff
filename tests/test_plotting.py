import numpy as np
import pytest
from matplotlib import pyplot

from botorch_nlc import LocalOptimizer
from botorch_nlc.plotting import plot_convergence, plot_path
from tests.helpers import circle, hs71_outputs

LIMITS = {1: (1, 1)}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def result():
    """A run whose second evaluation failed."""
    optimizer = LocalOptimizer([2, -0.5], constraints=LIMITS)
    optimizer.tell(x := optimizer.ask(), *circle(x))
    optimizer.tell_failure(optimizer.ask())
    return optimizer.run(circle)


def test_the_three_panels_show_the_history(result):
    history = result.history
    axes = plot_convergence(result).axes
    for ax, shown in zip(
        axes, (history.fun, history.constr_violation, history.optimality), strict=True
    ):
        count, values = ax.lines[0].get_data()
        assert count.tolist() == [1, *range(3, result.nfev + 1)]
        np.testing.assert_allclose(values, shown[~history.failed], atol=1e-16)
    assert axes[0].lines[1].get_xdata().tolist() == [2]
    distance = plot_convergence(history, f_star=-(2**0.5)).axes[0]
    assert distance.get_yscale() == "log" and distance.lines[0].get_ydata()[-1] < 1e-6


def test_labels_stay_text(result):
    labels = ["_first", r"$\cost$ in $"]
    figure = plot_convergence(dict.fromkeys(labels, result))
    figure.canvas.draw()
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == labels


def test_a_journal_that_is_still_being_written(tmp_path):
    path = tmp_path / "run.jsonl"
    with LocalOptimizer([2, -0.5], constraints=LIMITS, journal=path) as optimizer:
        for count in range(3):
            optimizer.tell(x := optimizer.ask(), *circle(x))
            assert len(plot_convergence(path).axes[0].lines[0].get_xdata()) == count + 1
            assert len(plot_path(path).axes[0].lines[0].get_xdata()) == count + 1


@pytest.mark.parametrize("function", [None, lambda x: circle(x)[0]])
def test_the_path_lies_over_the_constraint(result, function):
    ax = plot_path(result, function=function, constraints=LIMITS).axes[0]
    assert np.array_equal(ax.lines[0].get_xydata(), result.history.x[~result.history.failed])
    edge = ax.collections[-1].get_paths()[0].vertices
    np.testing.assert_allclose(np.linalg.norm(edge, axis=1), 1, atol=1e-3 if function else 0.1)


def test_what_cannot_be_drawn_is_refused():
    with pytest.raises(ValueError, match="two variables"):
        plot_path(LocalOptimizer([1, 5, 5, 1]).run(hs71_outputs, max_evals=1))
    with pytest.raises(TypeError, match="result, a history or a journal"):
        plot_convergence([3])
