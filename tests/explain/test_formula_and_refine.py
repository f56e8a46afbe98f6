"""`formula` and `refine` both reproduce the model's predictions."""

import pickle
from xml.dom import minidom

import keras
import numpy as np
import pandas as pd
import pytest
import sympy
from keras import layers
from sklearn.base import clone

from keras_monokan import MonoKANDense, MonoKANWarning, adapt, certify, constrain
from keras_monokan.explain import formula, refine, symbolic
from keras_monokan.shapes import activations
from tests.helpers import assert_close, loans, normal, scramble, stack

X = np.concatenate([normal(40, 2), 300 * normal(10, 2)])
on_one = pytest.mark.only_on("torch")


def evaluate(expressions, columns):
    function = sympy.lambdify(
        [sympy.Symbol(name) for name in columns], expressions, "numpy", cse=True
    )
    with np.errstate(over="ignore"):
        return np.transpose(function(*(np.asarray(part, float) for part in columns.values())))


def test_the_formula_matches_predict_tails_included():
    model = stack(2, MonoKANDense(2, [1, 0], num_knots=4), MonoKANDense(2, num_knots=3))
    adapt(model, normal(50, 2))
    expressions = formula(scramble(model))
    assert_close(evaluate(expressions, {"x0": X[:, 0], "x1": X[:, 1]}), model.predict_on_batch(X))
    assert "cases" in sympy.latex(expressions[0])
    assert "?" in sympy.ccode(expressions[0])


@on_one
@pytest.mark.parametrize("name", sorted(activations.BY_NAME))
def test_the_formula_of_each_activation_in_a_mixed_model(name):
    a, b = keras.Input((1,), name="a"), keras.Input((1,), name="b")
    hidden = layers.BatchNormalization()(layers.Dense(2, name)(layers.Concatenate()([a, b])))
    model = scramble(keras.Model([a, b], keras.ops.maximum(hidden, a / 3) - 1))
    x = 3 * normal(30, 2)
    assert_close(
        evaluate(formula(model), {"a": x[:, 0], "b": x[:, 1]}),
        model.predict_on_batch([x[:, :1], x[:, 1:]]),
    )


@on_one
def test_an_estimators_formula_is_in_its_columns(regressor):
    table = loans(30, seed=1)[0].dropna()
    columns = table.assign(
        grade=table.grade.cat.codes,
        Région=table["Région"].map(list(regressor.model_.layers[0].columns[3].levels).index),
        opened=(table.opened - pd.Timestamp(0)).dt.days,
    )
    assert_close(evaluate(formula(regressor), dict(columns))[:, 0], regressor.predict(table))


@on_one
def test_large_and_opaque_models_are_refused():
    with pytest.raises(ValueError, match="`prune`"):
        formula(stack(64, MonoKANDense(64), MonoKANDense(1)))
    with pytest.raises(ValueError, match=r"no formula for .*LayerNormalization"):
        formula(stack(2, MonoKANDense(2), layers.LayerNormalization()))


@on_one
@pytest.mark.parametrize(
    ("options", "claim"),
    [
        ({"projection": "paper"}, {"monotonicity": {0: -1}}),
        ({}, {"convexity": {0: "convex"}, "slope_range": {1: (0, 3)}}),
    ],
)
def test_a_refined_model_is_the_same_function_and_trains_on(options, claim):
    inner = stack(2, MonoKANDense(3, num_knots=4, **options))
    model = stack(2, inner, layers.Dense(2), MonoKANDense(1, num_knots=5, **options))
    adapt(model, normal(50, 2))
    constrain(scramble(model), **claim)
    before = model.predict_on_batch(X)
    finer = refine(model, 11)
    assert finer.layers[0].layers[0].edges().knots.shape == (2, 11)
    assert_close(finer.predict_on_batch(X), before)
    finer.compile(keras.optimizers.Adam(0.1), "mse")
    assert np.isfinite(finer.fit(X[:40], X[:40, 0], epochs=3, verbose=0).history["loss"]).all()
    assert certify(finer, **claim)
    np.testing.assert_array_equal(model.predict_on_batch(X), before)


def test_a_refined_estimator_is_an_estimator(regressor):
    table, finer = loans(50)[0], refine(regressor, 12)
    assert_close(finer.predict(table), regressor.predict(table))
    assert finer.certify().holds
    with pytest.raises(ValueError, match="`num_knots`"):
        refine(regressor, 3)


@on_one
def test_knots_one_rounding_apart_can_be_refined():
    model, x = stack(1, MonoKANDense(1, num_knots=3)), np.array([[1e8], [1e8 + 8]], "float32")
    adapt(model, x)
    assert_close(refine(scramble(model), 6).predict_on_batch(x), model.predict_on_batch(x))


@on_one
def test_a_formula_names_levels_by_their_labels(regressor, priced, banded):
    (first,), (second,) = formula(regressor), formula(priced)
    assert "Eq(Région, 'südwest')" in str(first)
    assert "'town'" in str(second)
    assert r"\text{town}" in sympy.latex(second)
    assert "zone == 2" in sympy.ccode(second)
    row = {"years": 1.5, "age": 30, "zone": 2}
    expected = priced.predict(pd.DataFrame([row | {"zone": "town"}]))
    assert_close(float(pickle.loads(pickle.dumps(second)).subs(row)), expected[0], 1e-4)
    far = pd.DataFrame({"size": [-900.0, 2.0], "other": 0.0})
    with pytest.warns(MonoKANWarning, match="far outside"):
        assert_close(evaluate(formula(banded), dict(far)), banded.predict(far), 1e-4)


@on_one
def test_the_advice_for_a_large_estimator_works(regressor, monkeypatch):
    monkeypatch.setattr(symbolic, "MAX_PIECES", 200)
    with pytest.raises(ValueError, match=r"hidden_units=\(\)"):
        formula(regressor)
    additive = clone(regressor).set_params(hidden_units=(), max_epochs=2).fit(*loans())
    assert len(formula(additive)) == 1


def formula_of_names(*names):
    """The formula of 2 * first - 3 * second."""
    inputs = {name: keras.Input((1,), name=name) for name in names}
    dense = layers.Dense(1, use_bias=False)
    model = keras.Model(inputs, dense(layers.concatenate(list(inputs.values()))))
    dense.kernel.assign([[2.0], [-3.0]])
    return formula(model)[0]


@on_one
def test_a_name_stays_text_in_latex_and_mathml():
    written = formula_of_names(r"50% of {a}_b^2 & $c #1 <\input>", "alpha_2")
    latex = sympy.latex(written)
    assert r"\text{alpha\_2}" in latex
    assert (
        r"\text{50\% of \{a\}\_b\textasciicircum{}2 \& \$c \#1 "
        r"\textless{}\textbackslash{}input\textgreater{}}"
    ) in latex
    assert r"\beta" in sympy.latex(written, symbol_names={sympy.Symbol("alpha_2"): r"\beta"})
    assert "alpha_2" in sympy.pretty(written, use_unicode=True, wrap_line=False)
    for kind, tag in (("content", "ci"), ("presentation", "mi")):
        document = minidom.parseString(sympy.mathml(written, kind).replace("&InvisibleTimes;", ""))
        texts = {node.firstChild.data for node in document.getElementsByTagName(tag)}
        assert texts == {str(symbol) for symbol in written.free_symbols}


@on_one
def test_a_name_is_one_variable_in_code():
    written = formula_of_names("a-b", "2 rooms")
    for write in (sympy.ccode, sympy.cxxcode, sympy.jscode, sympy.octave_code, sympy.pycode):
        assert eval(write(written), {"a_x2D_b": 5, "x_2_x20_rooms": 1}) == 7
    assert sympy.ccode(formula_of_names("int", "age")).count("int_") == 1


@on_one
def test_a_named_symbol_is_the_users_own_symbol():
    written, plain = formula_of_names("a-b", "age"), sympy.symbols(["a-b", "age"])
    assert written.free_symbols == set(plain)
    assert float(written.diff(plain[1])) == -3
    assert float(written.subs({"a-b": 5, plain[1]: 1})) == 7
    for arguments in (plain, sorted(written.free_symbols, key=str)):
        for module in ("math", "numpy"):
            assert sympy.lambdify(arguments, written, module)(5, 1) == 7
    assert r"\text{a-b}" in sympy.latex(pickle.loads(pickle.dumps(written)))
