"""Builds the Keras model that holds a trained network."""

from keras_monokan.clamp.apply import apply_claim
from keras_monokan.layers import MonoKANDense
from keras_monokan.tabular.model.table_model import TableModel
from keras_monokan.tabular.training.fit import TrainingResult
from keras_monokan.tabular.training.network import plain_layer


def build_model(result: TrainingResult) -> TableModel:
    """An encoder, clamped `MonoKANDense` layers with the trained curves, a link, any exposure."""
    arrays = result.network.layers
    layers = [
        plain_layer(len(trained.bias), trained.knots.shape[1], f"kan_{depth}", trained.removed)
        for depth, trained in enumerate(arrays)
    ]
    table = TableModel.assemble(result.columns, layers, result.loss.link("link"))
    for layer, trained in zip(layers, arrays, strict=True):
        layer.set_knots(trained.knots)
    if result.layer_claim is not None:
        apply_claim(table.model, result.layer_claim)
    for layer, trained in zip(layers, arrays, strict=True):
        layer.set_curves(trained.curves)
        layer.bias.assign(trained.bias)
    _flatten(layers[0], result.network.constant_inputs)
    return table.with_exposure()


def _flatten(layer: MonoKANDense, constant_inputs: dict[int, float]) -> None:
    """Make the edges from each input that never varied flat: training says nothing of a slope."""
    edges, curves = layer.edges(), layer.curves()
    for index, value in constant_inputs.items():
        curves.slopes[:, index] = curves.mid_slopes[:, index] = 0
        curves.level[index] = edges.curves(index, [value])[0]
    layer.set_curves(curves)
