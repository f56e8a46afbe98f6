"""Shares TensorFlow's XLA programs among functions that differ only in their constants.

TensorFlow keeps the program of every `tf.function(jit_compile=True)` until the process ends, at
several megabytes each. So this module turns a traced function's constant arrays into arguments. The
graph that remains is compiled once, for all functions that have that graph.

Compact models differ in size, so a long search meets ever more graphs. Only the first are compiled.
"""

from collections.abc import Callable, Sequence

import tensorflow as tf

from keras_monokan.types import Tensor

MAX_PROGRAMS = 32
# Dropping an entry would not free its program, and the next use would make a second one.
_PROGRAMS: dict[tuple[bytes, tuple[tf.TensorSpec, ...], str], Callable[..., Tensor]] = {}


def shared_program(
    function: Callable[..., Tensor], examples: Sequence[Tensor]
) -> Callable[..., Tensor]:
    """Compile `function` with XLA, for tensors with the shapes and dtypes of `examples`.

    It must be a pure function that returns one tensor. Once there are `MAX_PROGRAMS`, a function
    with a new graph runs without XLA.
    """
    specs = [tf.TensorSpec(example.shape, example.dtype) for example in examples]
    traced = tf.function(function, autograph=False).get_concrete_function(*specs)
    constants = [op.outputs[0] for op in traced.graph.get_operations() if _is_float_array(op)]
    values = [*traced.captured_inputs, *(tf.constant(tf.get_static_value(c)) for c in constants)]
    inputs = [*traced.inputs, *constants]
    graph = _canonical_graph(traced.graph, inputs, traced.outputs[0])
    if graph not in _PROGRAMS:
        if len(_PROGRAMS) >= MAX_PROGRAMS:
            return lambda *arguments: traced(*map(tf.convert_to_tensor, arguments))
        _PROGRAMS[graph] = _compile(*graph)
    program = _PROGRAMS[graph]
    return lambda *arguments: program(*map(tf.convert_to_tensor, arguments), *values)


def _is_float_array(op: tf.Operation) -> bool:
    """Whether `op` is a constant that can become an argument.

    Integer constants must stay, because XLA needs shapes and axes when it compiles. Scalars come
    from the source code, so they are the same in all functions that share a graph.
    """
    return op.type == "Const" and op.outputs[0].dtype.is_floating and op.outputs[0].shape.rank > 0


def _canonical_graph(
    graph: tf.Graph, inputs: list[Tensor], output: Tensor
) -> tuple[bytes, tuple[tf.TensorSpec, ...], str]:
    """Number the graph's nodes, and replace `inputs` with placeholders.

    Returns:
        The serialized graph, the specs of its inputs, and the name of its output.
    """
    definition = graph.as_graph_def()
    numbers = {node.name: f"node{k}" for k, node in enumerate(definition.node)}
    dtypes = {tensor.op.name: tensor.dtype for tensor in inputs}

    def renamed(reference: str) -> str:  # "name", "name:1", or "^name" for a control input
        name = reference.lstrip("^").partition(":")[0]
        return reference.replace(name, numbers[name], 1)

    for node in definition.node:
        if node.name in dtypes:
            node.op = "Placeholder"
            node.attr.clear()
            node.attr["dtype"].type = dtypes[node.name].as_datatype_enum
        node.name = numbers[node.name]
        node.input[:] = [renamed(reference) for reference in node.input]
    specs = tuple(tf.TensorSpec(each.shape, each.dtype, numbers[each.op.name]) for each in inputs)
    return definition.SerializeToString(deterministic=True), specs, renamed(output.name)


def _compile(graph: bytes, specs: tuple[tf.TensorSpec, ...], output: str) -> Callable[..., Tensor]:
    def run(*tensors: Tensor) -> Tensor:
        inputs = {f"{spec.name}:0": tensor for spec, tensor in zip(specs, tensors, strict=True)}
        definition = tf.compat.v1.GraphDef.FromString(graph)
        return tf.graph_util.import_graph_def(definition, inputs, [output])[0]

    return tf.function(run, autograph=False, jit_compile=True).get_concrete_function(*specs)
