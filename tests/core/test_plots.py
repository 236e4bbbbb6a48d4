"""`diaggym.plots` draws what the policy does and loses, and thresholds come as arrays to plot."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.colors import to_hex

import diaggym
from diaggym.base import usage
from diaggym.pathway.layout import action_count
from diaggym.plots import plot_policy, plot_regret
from strategies import uniform, uniform_over


def one_test_each(observations):
    _, k, p = observations.T
    return np.where(k < 1, 0, np.where(p >= 3 / 7, 1, 2))


def drawn_actions(figure, panel):
    """By row label, the legend's name for the colour in each column."""
    (legend,) = figure.legends
    entries = zip(legend.legend_handles, legend.texts, strict=True)
    names = {to_hex(patch.get_facecolor()): text.get_text() for patch, text in entries}
    rows = {}
    labels = figure.axes[0].get_yticklabels()
    for label, bars in zip(labels, figure.axes[panel].collections, strict=True):
        spans = zip(bars.get_paths(), bars.get_facecolor(), strict=True)
        rows[label.get_text()] = [
            names[to_hex(colour)]
            for path, colour in spans
            for _ in range(round(path.get_extents().width))
        ]
    return rows


def test_the_maps_show_the_policy_and_the_optimum():
    figure = plot_policy(one_test_each, gym.make("diaggym/FiveTests-v0"))
    ours, best = drawn_actions(figure, 0), drawn_actions(figure, 1)
    assert ours["k=0 p=0.520"] == ["test"] * 30 + ["declare positive"]  # the queue is then full
    assert ours["k=1 p=0.328"] == ["declare negative"] * 31
    low, high = diaggym.solve("FiveTests").thresholds(np.arange(1, 32), 1)
    tests = (low < 0.328) & (high > 0.328)
    assert best["k=1 p=0.328"] == np.where(tests, "test", "declare negative").tolist()
    assert "score 0.783" in figure.axes[0].get_title()
    costliest = figure.axes[0].texts[0]
    assert costliest.get_position() == (0, list(ours).index("k=1 p=0.328"))


@pytest.mark.parametrize("name", ["HeartClinic", "TestAndTreat", "TwoServers"])
def test_a_random_policy_of_a_richer_model_is_a_mixture_and_its_bars_add_up(name):
    model = diaggym.load_model(name, max_queue=5)
    policy = uniform_over(action_count(model))
    assert next(iter(drawn_actions(plot_policy(policy, model), 0).values()))[0] == "a mixture"
    by_queue, by_state = plot_regret(policy, model).axes
    stairs = [patch.get_data() for patch in by_queue.patches]
    total = sum((each.values - each.baseline).sum() for each in stairs)
    assert total == pytest.approx(diaggym.evaluate(policy, model).regret)
    lengths = np.sum([bars.datavalues for bars in by_state.containers], axis=0)
    assert lengths == pytest.approx(diaggym.split_regret(policy, model).losses[:6].sum(axis=1))


def test_the_optimum_makes_no_mistakes():
    figure = plot_regret(diaggym.solve("FiveTests").policy, "FiveTests")
    assert [axes.texts[0].get_text() for axes in figure.axes] == ["no mistakes"] * 2


@pytest.mark.parametrize("plot", [plot_policy, plot_regret])
def test_what_evaluate_refuses_is_refused(plot):
    with pytest.raises(diaggym.TooLargeError):
        plot(uniform, diaggym.load_model("FiveTests", servers=8))
    with pytest.raises(TypeError):
        plot("FiveTests", "FiveTests")


def test_a_learner_that_calls_them_is_counted(tmp_path):
    with usage.counting(str(tmp_path)) as counts:
        for function in (plot_policy, plot_regret, diaggym.stationary):
            function(one_test_each, "FiveTests")
        used = {name: count for name, count in counts().items() if count}
    assert used == {"plot_policy": 1, "plot_regret": 1, "stationary": 1}


@pytest.mark.slow
def test_a_figure_shows_in_a_notebook_without_pyplot():
    """IPython calls `_repr_png_`. A figure that pyplot knew of would show a second time."""
    code = """
import sys, diaggym
assert "matplotlib" not in sys.modules
figure = diaggym.plots.plot_regret(lambda rows: [1] * len(rows), "FiveTests")
assert figure._repr_png_().startswith(b"\\x89PNG")
assert "matplotlib.pyplot" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("name", ["FiveTests", "Symmetric"])
def test_thresholds_broadcast(name):
    solution = diaggym.solve(name)
    queues, counts = [0, 1, 2.0, 9, 1e30], range(6)
    table = np.stack(solution.thresholds(np.array(queues)[:, None], counts), axis=-1)
    assert table.tolist() == [[list(solution.thresholds(x, k)) for k in counts] for x in queues]
    assert [type(end) for end in solution.thresholds(np.int64(1), np.array(0))] == [float, float]
    assert solution.thresholds([], 0)[0].shape == (0,)


@pytest.mark.parametrize(
    ("x", "k", "cause"),
    [
        ([1, -1], 0, "x must be a whole number from 0 up, not -1"),
        ([1, 1.5], 0, "not 1.5"),
        ([1, np.nan], 0, "not nan"),
        (1, [0, 6], "k must be a whole number from 0 to 5"),
        (["1"], 0, "whole numbers"),
        ([1, 2, 3], [0, 1], "do not broadcast"),
    ],
)
def test_wrong_arrays_have_no_thresholds(x, k, cause):
    with pytest.raises(ValueError, match=cause):
        diaggym.solve("FiveTests").thresholds(x, k)
