"""Finds the methods that a user has overridden, in a subclass or on one object."""

import inspect

import keras

# Methods of a Keras model that `predict` and a call never use, once it is built.
_TRAINING_AND_SAVING = {
    *("__init__", "__repr__", "__str__", "__reduce__", "build", "quantize", "summary"),
    *("compile", "fit", "evaluate", "train_on_batch", "test_on_batch", "train_step", "test_step"),
    *("make_train_function", "make_test_function", "compute_loss", "compute_loss_and_updates"),
    *("compute_metrics", "get_metrics_result", "metrics", "metrics_names", "reset_metrics"),
    *("get_config", "from_config", "get_compile_config", "compile_from_config", "export"),
    *("get_build_config", "build_from_config", "save", "save_weights", "load_weights"),
    *("save_own_variables", "load_own_variables", "save_assets", "load_assets", "loss", "adapt"),
}
# What an estimator predicts with, and what the proof asks of it.
_PREDICTING = {
    *("predict", "predict_proba", "predict_log_proba", "decision_function", "transform"),
    *("table_model", "model_", "claim_or_own", "in_own_terms", "__getattribute__"),
    *("classes_", "class_order_"),
}


def library_class(instance: object, package: str = "keras") -> type:
    """The nearest class of `instance` that `package` defines, or `object`."""
    classes = (cls for cls in type(instance).__mro__ if cls.__module__.split(".")[0] == package)
    return next(classes, object)


def changed_method(op: keras.Operation, base: type) -> str | None:
    """The name of a method of `base` that `op` overrides and that may affect inference."""
    changed = {name for name in _overridden_names(op, base) if hasattr(base, name)}
    if _has_forward_hook(op):
        changed.add("forward")
    return min(changed - _TRAINING_AND_SAVING - {"__dict__", "__weakref__"}, default=None)


def changed_prediction(estimator: object, base: type) -> str | None:
    """The name of a method of `base` that the estimator overrides and predicts with."""
    return min(_overridden_names(estimator, base) & _PREDICTING, default=None)


def _has_forward_hook(op: keras.Operation) -> bool:
    """Whether the layer has a PyTorch forward hook. No public call lists these hooks."""
    if keras.backend.backend() != "torch" or not isinstance(op, keras.Layer):
        return False
    import torch

    layer_state, global_state = vars(op), vars(torch.nn.modules.module)
    names = ("_forward_hooks", "_forward_pre_hooks")
    return any(layer_state.get(name) or global_state.get(f"_global{name}") for name in names)


def _overridden_names(instance: object, base: type) -> set[str]:
    """The methods and properties that `instance` or its classes define on top of `base`."""
    names = {name for name, value in vars(instance).items() if callable(value)}
    names = {name for name in names if inspect.isroutine(getattr(base, name, None))}
    names = {name for name in names if not _only_reads_tables(instance, base, name)}
    for cls in set(type(instance).__mro__) - set(base.__mro__):
        members = vars(cls).items()
        names |= {name for name, value in members if callable(value) or hasattr(value, "__get__")}
    return names


def _only_reads_tables(instance: object, base: type, name: str) -> bool:
    """Whether it is the tuner's wrapper, which encodes a DataFrame and calls Keras's own method."""
    method = vars(instance)[name]
    module = getattr(method, "__globals__", {}).get("__name__")  # `wraps` does not copy this
    if module != "keras_monokan.tuning.raw_tables":
        return False
    return getattr(method, "__wrapped__", None) == getattr(base, name).__get__(instance)
