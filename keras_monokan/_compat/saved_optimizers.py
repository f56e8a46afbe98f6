"""Lets a `.keras` file that was saved on PyTorch train on the other backends.

On PyTorch, Keras replaces most optimizers with subclasses that take only PyTorch tensors, and it
saves the subclass's module. Another backend imports that subclass, and fails at the first step.
"""

from collections.abc import Callable
from typing import Any

import keras

from keras_monokan._compat.wrapping import wrap


def load_optimizers_on_any_backend() -> None:
    """Make models load the public optimizer in place of such a subclass. Nothing else changes."""
    wrap(keras.Model, "compile_from_config", _compile_from_config)


def _compile_from_config(
    keras_compile: Callable[..., None], model: keras.Model, config: dict[str, Any]
) -> None:
    keras_compile(model, _with_public_optimizers(config))


def _with_public_optimizers(config: object) -> object:
    """Rewrite a compile config recursively, since `LossScaleOptimizer` wraps another optimizer."""
    if not isinstance(config, dict):
        return config
    config = {key: _with_public_optimizers(value) for key, value in config.items()}
    module = str(config.get("module"))
    if module.startswith("keras.") and ".backend.torch.optimizers." in module:
        config.update(module="keras.optimizers", registered_name=None)
    return config
