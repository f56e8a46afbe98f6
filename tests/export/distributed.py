"""One of two processes that train a model on loopback. Rank 0 exports while rank 1 sleeps.

python distributed.py FOLDER RANK PORT FUNCTION
"""

import os
import pickle
import sys
import time
from pathlib import Path

import keras
import numpy as np
from keras import layers

from keras_monokan import MonoKANDense, constrain, export

CLAIM = {"area": "increasing"}
ROWS = {
    "area": np.linspace(-2, 2, 8, dtype="float32")[:, None],
    "town": np.arange(8, dtype="int32") % 5,
}


def join_on_jax(folder, rank, port):
    import jax

    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    keras.distribution.set_distribution(keras.distribution.DataParallel(auto_shard_dataset=False))


def join_on_torch(folder, rank, port):
    import torch.distributed as dist

    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", f"file://{folder}/meet", rank=rank, world_size=2)


def build():
    inputs = {
        "area": keras.Input((1,), name="area"),
        "town": keras.Input((), dtype="int32", name="town"),
    }
    joined = layers.concatenate([inputs["area"], layers.Embedding(5, 2)(inputs["town"])])
    hidden = layers.BatchNormalization()(layers.Dense(2)(joined))
    return constrain(keras.Model(inputs, MonoKANDense(1, num_knots=3)(hidden)), CLAIM)


def train():
    model = build()
    model.compile("sgd", "mse")
    model.fit(ROWS, ROWS["area"], batch_size=8, verbose=0)
    return model


def main(folder, rank, port, function):
    {"jax": join_on_jax, "torch": join_on_torch}[keras.backend.backend()](folder, rank, port)
    model = train()
    if rank == 0:
        before = keras.distribution.distribution()
        getattr(export, function)(model, folder / "model", CLAIM)
        assert keras.distribution.distribution() is before
        (folder / "weights").write_bytes(pickle.dumps(model.get_weights()))
    while not (folder / "weights").exists():
        time.sleep(0.1)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), *sys.argv[3:])
