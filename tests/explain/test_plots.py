import keras
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from keras_monokan import MonoKANDense
from keras_monokan.explain import plot_edges, plot_effect, plot_network
from tests.helpers import assert_close, loans, normal, scramble, stack


@pytest.fixture(autouse=True)
def never_shown(monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda: pytest.fail("show was called"))
    yield
    pyplot.close("all")


def test_edges_are_drawn_as_they_are_on_the_given_axes():
    model, (figure, ax) = scramble(stack(2, MonoKANDense(1, [1, -1]))), pyplot.subplots()
    assert plot_edges(model, inputs=1, ax=ax) is figure
    x, y = ax.lines[0].get_data()
    expected = model.layers[0].edges().curves(1, x)[:, 0]
    assert_close(y - y[0], expected - expected[0])
    np.testing.assert_array_equal(ax.lines[3].get_xdata(), model.layers[0].edges().knots[1])
    assert ax.get_title() == "decreasing"


def test_edges_behind_a_rescaling_are_drawn_in_the_columns_units():
    model = stack(1, keras.layers.Rescaling(0.1, -5), MonoKANDense(1, num_knots=3))
    (ax,) = plot_edges(model, pd.DataFrame({"age": [30.0, 70.0]})).axes
    assert ax.get_xlabel() == "age"
    assert_close(ax.lines[3].get_xdata(), [30, 50, 70])


def test_the_mean_effect_is_the_mean_prediction(regressor):
    table = loans(50)[0]
    x, y = plot_effect(regressor, table, "debt").axes[0].lines[-1].get_data()
    assert_close(y[7], regressor.predict(table.assign(debt=x[7])).mean())


@pytest.mark.only_on("torch")
def test_an_estimator_is_drawn_in_its_names_and_units(regressor):
    table = loans()[0]
    figure = plot_edges(regressor, table)
    assert {"Région = north", "debt missing", "opened"} < {ax.get_xlabel() for ax in figure.axes}
    contour = plot_effect(regressor, table, ["opened", "grade"]).axes[0]
    assert [label.get_text() for label in contour.get_yticklabels()] == ["C", "B", "A"]
    for each in (figure, contour.figure, plot_network(regressor), plot_edges(regressor, layer=1)):
        each.canvas.draw()


@pytest.mark.only_on("torch")
def test_names_stay_text():
    name = r"$\broken{ in US$"
    model, table = stack(2, MonoKANDense(1)), pd.DataFrame(normal(20, 2), columns=[name, "b"])
    for figure in (
        plot_edges(model, table),
        plot_network(model, table),
        plot_effect(model, table, [name, "b"]),
    ):
        figure.canvas.draw()
        assert any(text.get_text() == name for text in figure.findobj(pyplot.Text))


@pytest.mark.only_on("torch")
def test_a_wide_network_shows_its_strongest_inputs_without_overlap():
    model = stack(276, MonoKANDense(10, "none"), keras.layers.Dense(1))
    weights = model.get_weights()
    weights[0][:-1, 200] *= 100
    model.set_weights(weights)
    figure = plot_network(model, normal(50, 276))
    figure.canvas.draw()
    texts = figure.axes[0].texts
    assert "x200" in [text.get_text() for text in texts]
    boxes = [text.get_window_extent() for text in texts]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
