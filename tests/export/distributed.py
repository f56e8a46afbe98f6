"""One process of a distributed job. Rank 0 alone exports, while any other makes no Keras call.

    python distributed.py FOLDER RANK [PORT ...]

With a port for each, there are several processes on loopback. With none, there are two devices.
"""

import os
import pickle
import sys
import time
from contextlib import nullcontext
from pathlib import Path

import keras
import numpy as np
from keras import layers

from keras_monokan import MonoKANDense, constrain
from keras_monokan.export import to_onnx, to_saved_model

CLAIM = {"area": "increasing"}


def on_tensorflow(folder, rank, addresses):
    import tensorflow as tf

    if addresses:
        cluster = tf.train.ClusterSpec({"worker": addresses})
        resolver = tf.distribute.cluster_resolver.SimpleClusterResolver(
            cluster, task_type="worker", task_id=rank, rpc_layer="grpc"
        )
        return tf.distribute.MultiWorkerMirroredStrategy(resolver).scope()
    cpus = [tf.config.LogicalDeviceConfiguration()] * 2
    tf.config.set_logical_device_configuration(tf.config.list_physical_devices("CPU")[0], cpus)
    return tf.distribute.MirroredStrategy(tf.config.list_logical_devices("CPU")).scope()


def on_jax(folder, rank, addresses):
    import jax

    if addresses:
        jax.distributed.initialize(
            addresses[0],
            len(addresses),
            rank,
            cluster_detection_method="deactivate",
            coordinator_bind_address=addresses[0],
        )
    else:
        jax.config.update("jax_num_cpu_devices", 2)
    return keras.distribution.DataParallel(auto_shard_dataset=False).scope()


def on_torch(folder, rank, addresses):
    import torch.distributed as dist

    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", f"file://{folder}/meet", rank=rank, world_size=len(addresses))
    return nullcontext()


def build():
    inputs = {
        "area": keras.Input((1,), name="area"),
        "town": keras.Input((), dtype="int32", name="town"),
    }
    joined = layers.concatenate([inputs["area"], layers.Embedding(5, 2)(inputs["town"])])
    hidden = layers.BatchNormalization()(layers.Dense(2)(joined))
    return constrain(keras.Model(inputs, MonoKANDense(1, num_knots=3)(hidden)), CLAIM)


def main(folder, rank, addresses):
    start = {"tensorflow": on_tensorflow, "jax": on_jax, "torch": on_torch}
    area = np.linspace(-2, 2, 8, dtype="float32")[:, None]
    rows = {"area": area, "town": np.arange(8, dtype="int32") % 5}
    with start[keras.backend.backend()](folder, rank, addresses):
        keras.utils.set_random_seed(int(os.environ.get("MONOKAN_SEED", 0)))  # alike in all
        model = build()
        model.compile("sgd", "mse")
        if not (addresses and keras.backend.backend() == "tensorflow"):  # Keras cannot, even Dense
            model.fit(rows, area, batch_size=8, verbose=0)
        if rank == 0:
            sample = {name: part[:3] for name, part in rows.items()}  # which no two devices share
            to_saved_model(model, folder / "saved", CLAIM, sample=sample)
            to_onnx(model, folder / "model.onnx", CLAIM)
            (folder / "weights").write_bytes(pickle.dumps(model.get_weights()))
    while not (folder / "weights").exists():
        time.sleep(0.1)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), [f"127.0.0.1:{port}" for port in sys.argv[3:]])
