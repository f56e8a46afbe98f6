"""Trains one clamped model on several devices, from a stream that is never held in memory.

    KERAS_BACKEND=tensorflow python examples/many_devices.py   # MirroredStrategy
    KERAS_BACKEND=jax python examples/many_devices.py          # keras.distribution.DataParallel
    KERAS_BACKEND=torch python examples/many_devices.py        # DDP, one process per device

The devices are simulated on the CPU. On real ones, drop the lines marked "simulated".
"""

import argparse
import json
import os
import tempfile

import keras
import numpy as np

from keras_monokan import MonoKANDense, MonotonicClamp, adapt, certify

DIRECTIONS = {0: "increasing", 1: "decreasing"}


def stream(rank=0, processes=1):
    """Endless batches of 64 rows, or one process's share of each."""
    generator = np.random.default_rng(0)
    while True:
        x = generator.normal(size=(64, 3)).astype("float32")
        y = np.tanh(x[:, :1]) - x[:, 1:2] + x[:, 2:] ** 2
        yield x[rank::processes], y[rank::processes]


def train(batches):
    keras.utils.set_random_seed(0)
    model = keras.Sequential([keras.Input((3,)), MonoKANDense(4), keras.layers.Dense(1)])
    adapt(model, stream(), steps=20)  # the same rows in every process, so the same knots
    model.compile(keras.optimizers.SGD(0.05), "mse")
    clamp = MonotonicClamp(DIRECTIONS)
    history = model.fit(
        batches, epochs=3, steps_per_epoch=10, callbacks=[clamp], shuffle=False, verbose=0
    )
    return model, history.history["loss"]


def report(model, losses, replicas, as_json):
    certificate = certify(model, DIRECTIONS)
    weights = [np.asarray(kernel).ravel().tolist() for kernel in replicas]
    summary = {"losses": losses, "replicas": weights, "certified": certificate.holds}
    print(
        json.dumps(summary) if as_json else f"Loss by epoch: {np.round(losses, 3)}\n{certificate}"
    )


def on_tensorflow(options):
    import tensorflow as tf

    cpus = [tf.config.LogicalDeviceConfiguration()] * options.devices  # simulated
    tf.config.set_logical_device_configuration(tf.config.list_physical_devices("CPU")[0], cpus)
    strategy = tf.distribute.MirroredStrategy(tf.config.list_logical_devices("CPU"))
    signature = tf.TensorSpec((None, 3)), tf.TensorSpec((None, 1))
    with strategy.scope():
        model, losses = train(tf.data.Dataset.from_generator(stream, output_signature=signature))
    replicas = strategy.experimental_local_results(model.layers[0].kernel.value)
    report(model, losses, replicas, options.json)


def on_jax(options):
    import jax

    jax.config.update("jax_num_cpu_devices", options.devices)  # simulated
    keras.distribution.set_distribution(keras.distribution.DataParallel())
    model, losses = train(stream())
    replicas = [shard.data for shard in model.layers[0].kernel.value.addressable_shards]
    report(model, losses, replicas, options.json)


def torch_process(rank, options, folder):
    import torch.distributed as dist

    os.environ["GLOO_SOCKET_IFNAME"] = "lo"  # simulated
    dist.init_process_group("gloo", f"file://{folder}/meet", rank=rank, world_size=options.devices)
    model, losses = train(stream(rank, options.devices))  # `fit` wraps the model in DDP
    replicas = [None] * options.devices
    dist.all_gather_object(replicas, model.layers[0].kernel.numpy())
    dist.destroy_process_group()
    if rank == 0:
        report(model, losses, replicas, options.json)


def on_torch(options):
    import torch

    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(torch_process, (options, folder), nprocs=options.devices)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=2)
    parser.add_argument("--json", action="store_true", help="print each replica's weights")
    engines = {"tensorflow": on_tensorflow, "jax": on_jax, "torch": on_torch}
    engines[keras.backend.backend()](parser.parse_args())
