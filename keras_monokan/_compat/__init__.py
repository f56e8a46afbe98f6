"""All that exists only to keep the promises of earlier releases, and every wrapper of Keras.

| module | the promise that needs it |
| --- | --- |
| `old_paths` | Programs and pickles name the modules of earlier releases. |
| `old_weights` | Weight lists, state trees and `.h5` files of earlier releases load. |
| `old_checkpoints` | So do their `state_dict`s and TensorFlow checkpoints. |
| `keras_layer_clamps` | Clamps on Keras's own layers reach files and compiled steps. |
| `saved_optimizers` | A `.keras` file from PyTorch trains on the other backends. |
| `install` | `adapt` finds the DDP wrapper that a user has put around a model. |

No wrapper changes what Keras does with other packages' models and files.
"""

import keras

from keras_monokan._backend.processes import note_ddp_wrapper
from keras_monokan._compat import keras_layer_clamps, old_checkpoints, old_weights
from keras_monokan._compat.old_paths import keep_old_paths
from keras_monokan._compat.saved_optimizers import load_optimizers_on_any_backend


def install() -> None:
    keep_old_paths()
    old_weights.install()
    old_checkpoints.install()
    keras_layer_clamps.install()
    load_optimizers_on_any_backend()
    if keras.backend.backend() == "torch":
        import torch

        torch.nn.modules.module.register_module_module_registration_hook(note_ddp_wrapper)
