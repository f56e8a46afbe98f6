"""Each backend's derivative tools, against SciPy and finite differences."""

from functools import partial

import numpy as np
import pytest
from scipy.interpolate import CubicHermiteSpline
from scipy.special import expit

from keras_monokan import MonoKANDense
from tests.helpers import BACKEND, array, normal, scramble

if BACKEND == "jax":
    import jax
elif BACKEND == "torch":
    import torch
    from torch import func
else:
    import tensorflow as tf

# PyTorch's forward mode loads its own rules with a deprecated function.
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script.*")
CASES = [(3, False, True), (2, True, True), (3, True, False), (2, False, False)]


def cases(*where_compiled):
    """Compiling is slow, so JAX and TensorFlow take only some of the cases in each test."""
    chosen = CASES if BACKEND == "torch" else [CASES[index] for index in where_compiled]
    return pytest.mark.parametrize(("degree", "blocks", "training"), chosen)


def make(degree, blocks):
    """A layer with uneven knots, and rows at its knots, between them and on both tails."""
    connections = np.kron(np.eye(2), np.ones((2, 2))) if blocks else None
    layer = MonoKANDense(4, "none", num_knots=4, degree=degree, connections=connections)
    layer.adapt(np.exp(normal(200, 4) / 2))
    scramble(layer)
    knots = layer.edges().knots.T
    between = 0.7 * knots[:-1] + 0.3 * knots[1:]
    x = np.concatenate([knots[:-1], between, knots[:1] - 1, knots[-1:] + 1])
    return layer, x.astype("float32")


def by_scipy(layer, x, order):
    """Each edge's first or second derivative, from the right, (rows, inputs, units)."""
    edges, parts = layer.edges(), []
    for i, column in enumerate(x.T.astype(float)):
        spline = CubicHermiteSpline(edges.knots[i], edges.values[i], edges.slopes[i])
        inside = column.clip(edges.knots[i, 0], edges.knots[i, -1])
        spline_part = spline(inside, order) * ((inside == column) | (order == 1))[:, None]
        s = expit((column - edges.base_center[i]) / edges.base_scale[i])[:, None]
        base = s * (1 - s) * (1 - 2 * s) ** (order - 1) / edges.base_scale[i] ** order
        parts.append(spline_part + base * edges.base_weight[i])
    return np.stack(parts, axis=1)


def by_differences(layer, measure):
    """The gradient of `measure()` by the kernel. It is exact if that is quadratic in each entry."""
    start, differences = array(layer.kernel), []
    for step in np.eye(start.size).reshape(-1, *start.shape) / 8:
        layer.kernel.assign(start + step)
        above = measure()
        layer.kernel.assign(start - step)
        differences.append((above - measure()) * 4)
    layer.kernel.assign(start)
    return np.reshape(differences, (*start.shape, *np.shape(above)))


def check(actual, expected):
    np.testing.assert_allclose(array(actual), expected, atol=1e-4 * abs(expected).max())


def pure(layer, training):
    """The layer as a function of its kernel and its inputs."""
    rest, fixed = layer.trainable_variables[1:], layer.non_trainable_variables
    rest, fixed = [v.value for v in rest], [v.value for v in fixed]
    return lambda k, x: layer.stateless_call([k, *rest], fixed, x, training=training)[0]


def tensor(values):
    values = np.asarray(values, "float32")
    if BACKEND == "jax":
        return values
    return torch.tensor(values) if BACKEND == "torch" else tf.constant(values)


def forward(f):
    """From x to the derivative of `f(x)` along a step of one in every input."""
    if BACKEND == "jax":
        return lambda x: jax.jvp(f, (x,), (x * 0 + 1,))[1]
    if BACKEND == "torch":
        return lambda x: func.jvp(f, (x,), (torch.ones_like(x),))[1]

    def derivative(x):
        with tf.autodiff.ForwardAccumulator(x, tf.ones_like(x)) as accumulator:
            y = f(x)
        return accumulator.jvp(y)

    return derivative


def reverse(f):
    """From x to the gradient of the sum of `f(x)`."""
    if BACKEND != "tensorflow":
        return (jax if BACKEND == "jax" else func).grad(lambda x: f(x).sum())

    def gradient(x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            y = f(x)
        return tape.gradient(y, x)

    return gradient


def mapped(f):
    if BACKEND == "tensorflow":
        return lambda x: tf.vectorized_map(f, x, fallback_to_while_loop=False)
    return (jax if BACKEND == "jax" else func).vmap(f)


def compiled(f):
    if BACKEND == "torch":
        return f
    return jax.jit(f) if BACKEND == "jax" else tf.function(f, jit_compile=True, autograph=False)


@cases(0, 1, 2)
def test_first_and_second_derivatives_in_either_mode(degree, blocks, training):
    layer, x = make(degree, blocks)
    f = partial(layer, training=training)
    first, second = by_scipy(layer, x, 1), by_scipy(layer, x, 2)
    pairs = [
        (forward(f), first.sum(1)),
        (forward(reverse(f)), second.sum(2)),
        (reverse(reverse(f)), second.sum(2)),
    ]
    if BACKEND != "tensorflow":  # it works there too, but takes ten seconds to trace
        pairs.append((forward(forward(f)), second.sum(1)))
    actual = compiled(lambda x: [derivative(x) for derivative, _ in pairs])(tensor(x))
    for derivative_values, (_, expected) in zip(actual, pairs, strict=True):
        check(derivative_values, expected)


@cases(0)
def test_a_loss_on_derivatives_has_the_right_weight_gradient(degree, blocks, training):
    layer, x = make(degree, blocks)
    f = pure(layer, training)

    def loss(kernel):
        curve, at = partial(f, kernel), tensor(x)
        return forward(curve)(at) ** 2 + reverse(curve)(at) ** 2

    def measure():
        slopes = by_scipy(layer, x, 1)
        return (slopes.sum(1) ** 2 + slopes.sum(2) ** 2).sum()

    actual = compiled(reverse(loss))(tensor(array(layer.kernel)))
    check(actual * tensor(~layer.rules.pruned), by_differences(layer, measure))


@cases(1)
def test_vmap_over_rows_and_over_kernels(degree, blocks, training):
    layer, x = make(degree, blocks)
    f, kernel, live = pure(layer, training), array(layer.kernel), tensor(~layer.rules.pruned)

    def for_row(row):
        by_weights = reverse(lambda k: f(k, row[None]))(tensor(kernel))
        return reverse(lambda z: f(tensor(kernel), z[None]))(row), by_weights * live

    by_inputs, by_weights = compiled(mapped(for_row))(tensor(x))
    check(by_inputs, by_scipy(layer, x, 1).sum(2))
    expected = by_differences(layer, lambda: layer.edges()(x).sum((1, 2)))
    check(by_weights, np.moveaxis(expected, -1, 0))

    kernels = np.stack([kernel, kernel[::-1]])
    outputs = compiled(mapped(lambda k: f(k, tensor(x))))(tensor(kernels))
    for stored, actual in zip(kernels, array(outputs), strict=True):
        layer.kernel.assign(stored)
        check(actual, layer.edges()(x).sum(1) + layer.edges().bias)


@pytest.mark.only_on("jax", "torch")
def test_the_hessian_by_the_weights_is_that_of_finite_differences():
    layer = MonoKANDense(1, "none", num_knots=2)
    x = normal(5, 1)
    layer.adapt(x)
    f, kernel = pure(scramble(layer), True), tensor(array(layer.kernel))
    hessian = (jax if BACKEND == "jax" else func).hessian(lambda k: f(k, tensor(x)).sum())
    gradient = partial(by_differences, layer, lambda: layer.edges()(x).sum())
    check(compiled(hessian)(kernel), by_differences(layer, gradient))


@pytest.mark.only_on("torch")
def test_eager_autograd_has_the_same_derivatives_after_a_transform():
    layer, x = make(3, False)
    reverse(layer)(tensor(x))
    z = tensor(x).requires_grad_()
    (first,) = torch.autograd.grad(layer(z).sum(), z, create_graph=True)
    check(torch.autograd.grad(first.sum(), z)[0], by_scipy(layer, x, 2).sum(2))
    with torch.autograd.forward_ad.dual_level():
        y = layer(torch.autograd.forward_ad.make_dual(tensor(x), torch.ones(x.shape)))
        check(torch.autograd.forward_ad.unpack_dual(y).tangent, by_scipy(layer, x, 1).sum(1))


@pytest.mark.parametrize(
    ("degree", "training"), [(2, True), pytest.param(3, False, marks=pytest.mark.only_on("torch"))]
)
def test_a_shared_layer_has_derivatives_in_either_mode_and_under_vmap(degree, training):
    x = make(degree, False)[1]
    layer = MonoKANDense(4, [1, -1, 0, 1], num_knots=4, degree=degree, shared=True)
    layer.adapt(np.exp(normal(200, 4) / 2))
    f = partial(scramble(layer), training=training)
    derivatives = forward(f), mapped(reverse(lambda row: f(row[None]))), reverse(reverse(f))
    actual = compiled(lambda x: [derivative(x) for derivative in derivatives])(tensor(x))
    first, second = by_scipy(layer, x, 1), by_scipy(layer, x, 2)
    for derivative_values, expected in zip(
        actual, (first.sum(1), first.sum(2), second.sum(2)), strict=True
    ):
        check(derivative_values, expected)


@pytest.mark.parametrize(("degree", "rows"), [(2, 8), (3, 7)])
def test_a_shared_layers_weight_gradient_is_that_of_finite_differences(degree, rows):
    """Of a loss on values and slopes. A batch of eight is summed in parts, and one of seven not."""
    x = make(degree, False)[1][-rows:]
    layer = MonoKANDense(4, "none", num_knots=4, degree=degree, shared=True)
    layer.adapt(np.exp(normal(200, 4) / 2))
    scramble(layer)

    def measure():
        values = layer.edges()(x).sum(1) + layer.edges().bias
        return (values**2).sum() + (by_scipy(layer, x, 1).sum(2) ** 2).sum()

    def loss(kernel):
        curve = partial(pure(layer, True), kernel)
        return curve(tensor(x)) ** 2 + reverse(curve)(tensor(x)) ** 2

    expected = by_differences(layer, measure)
    check(compiled(reverse(loss))(tensor(array(layer.kernel))), expected)
    if BACKEND == "torch":  # outside `torch.func`, it looks pieces up
        z = tensor(x).requires_grad_()
        values = layer(z, training=True)
        (slopes,) = torch.autograd.grad(values.sum(), z, create_graph=True)
        check(torch.autograd.grad((values**2 + slopes**2).sum(), layer.kernel.value)[0], expected)


def test_forward_mode_in_the_weights():
    layer, x = make(3, False)
    f = pure(layer, training=True)
    actual = compiled(forward(lambda kernel: f(kernel, tensor(x))))(tensor(array(layer.kernel)))
    check(actual, by_differences(layer, lambda: array(layer(x))).sum(axis=(0, 1, 2)))
