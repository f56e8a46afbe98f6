"""What each plot draws, read back from its Matplotlib figure."""

import keras
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from keras_monokan import MonoKANDense, MonoKANRegressor
from keras_monokan.explain import (
    actual_vs_expected,
    effect_table,
    feature_importance,
    plot_edges,
    plot_effect,
    plot_effects,
    plot_importance,
    plot_network,
    plot_reasons,
)
from tests.helpers import assert_close, loans, normal, policies, scramble, stack, widening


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
        plot_effects(model, table),
        plot_importance(model, table),
        plot_reasons(model, table[:1], table[1:2]),
    ):
        figure.canvas.draw()
        assert any(name in text.get_text() for text in figure.findobj(pyplot.Text))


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


@pytest.fixture(scope="module")
def fleet():
    """An additive model, in which the one row in 300 of the last body costs far more."""
    bodies = np.array([f"body {k:02}" for k in range(13)])
    code = np.where(np.arange(1200) % 300, np.arange(1200) % 12, 12)
    table = pd.DataFrame({"body": bodies[code], "value": np.exp(1.5 * normal(1200))})
    y = (9 * (code == 12) + np.log(table.value)).rename("cost")
    small = {"hidden_units": (), "n_members": 2, "smoothness": 0.003, "max_epochs": 30}
    return MonoKANRegressor(random_state=0, **small).fit(table, y), table


@pytest.mark.only_on("jax")
def test_levels_are_labelled_dots_with_their_counts(fleet):
    counts = fleet[1].body.value_counts().sort_index()
    for ax in (plot_effect(*fleet, "body").axes[0], plot_effects(*fleet).axes[0]):
        assert [label.get_text() for label in ax.get_xticklabels()] == list(counts.index)
        assert [int(text.get_text()) for text in ax.texts] == list(counts)
        assert {line.get_ls() for line in ax.lines if len(line.get_xdata()) == 13} == {"None"}
    assert_close(ax.lines[1].get_ydata(), effect_table(*fleet).effect[:13])
    tiles = plot_effect(*fleet, ["body", "value"]).axes[0]
    assert [type(drawn).__name__ for drawn in tiles.collections] == ["QuadMesh"]


@pytest.mark.only_on("jax")
def test_the_bulk_of_a_skewed_column_gets_much_of_its_axis(fleet):
    bulk = fleet[1].value.quantile([0.05, 0.95]).to_numpy()
    assert np.ptp(bulk) < 0.12 * np.ptp(fleet[1].value)
    for figure in (plot_effect(*fleet, "value"), plot_edges(*fleet, inputs="value")):
        ax = figure.axes[0]
        across = (ax.transData - ax.transAxes).transform(np.c_[bulk, [0, 0]])[:, 0]
        assert np.ptp(across) > 0.3
        assert "uneven" in ax.get_xlabel()


@pytest.mark.only_on("jax")
def test_a_network_shows_a_category_whole_with_its_rare_level(fleet):
    ax = plot_network(*fleet).axes[0]
    assert {text.get_text() for text in ax.texts} == {"body", "value", "predicted cost"}
    (dots,) = (line.get_ydata() for line in ax.lines if len(line.get_xdata()) == 13)
    assert dots[12] - dots[:12].max() > 3 * np.ptp(dots[:12])


@pytest.mark.only_on("jax")
def test_bars_show_importance_and_lead_to_the_prediction(priced):
    table = policies(50, seed=1)[0]
    ax = plot_importance(priced, table).axes[0]
    assert_close([bar.get_width() for bar in ax.patches], feature_importance(priced, table))
    for row in (table.iloc[3], table.iloc[[3]]):
        last = plot_reasons(priced, row, max_columns=1).axes[0].patches[-1]
        assert_close(last.get_x() + last.get_width(), priced.predict(table)[3])
    with pytest.raises(ValueError, match="50 rows"):
        plot_reasons(priced, table)


@pytest.mark.only_on("jax")
def test_relativities_get_a_log_axis_exposure_bars_and_intervals(priced, banded):
    x, y = policies(400, seed=1)
    (ax,) = plot_effects(priced, x, y, inputs=["zone"]).axes
    assert ax.get_yscale() == "log"
    years = x.groupby("zone").years.sum()[[label.get_text() for label in ax.get_xticklabels()]]
    assert [int(text.get_text()) for text in ax.texts] == list(years.round())
    zones = actual_vs_expected(priced, x, y).query("column == 'zone'")
    ratios = zones[["low", "high"]].to_numpy() / zones[["expected"]].to_numpy()
    drawn = ax.lines[2].get_ydata().reshape(-1, 3)[:, :2]
    assert_close(drawn, (ratios * ax.lines[1].get_ydata()[:, None]).clip(*ax.get_ylim()))
    with pytest.raises(ValueError, match="quantile"):
        plot_effects(banded, *widening(20), output=0)
