"""One of two processes that train a model together, each on its own rows.

Run by test_devices.py with a rank and two free ports of 127.0.0.1. It prints one line of JSON.
"""

import json
import os
import random
import sys
from contextlib import nullcontext

import keras
import numpy as np

from keras_monokan import MonoKANDense, adapt, certify, constrain
from keras_monokan._backend import processes

RANK, ADDRESSES = int(sys.argv[1]), [f"127.0.0.1:{port}" for port in sys.argv[2:]]
BACKEND = keras.backend.backend()
CLAIM = {0: "increasing", 1: "decreasing"}


def connect():
    """The scope to build the model in."""
    if BACKEND == "tensorflow":
        import tensorflow as tf

        cluster = tf.train.ClusterSpec({"worker": ADDRESSES})
        resolver = tf.distribute.cluster_resolver.SimpleClusterResolver(
            cluster, task_type="worker", task_id=RANK, rpc_layer="grpc"
        )
        return tf.distribute.MultiWorkerMirroredStrategy(resolver).scope()
    if BACKEND == "torch":
        import torch.distributed

        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
        torch.distributed.init_process_group(
            "gloo", f"tcp://{ADDRESSES[0]}", rank=RANK, world_size=2
        )
        return nullcontext()
    import jax

    jax.distributed.initialize(
        coordinator_address=ADDRESSES[0],
        coordinator_bind_address=ADDRESSES[0],
        num_processes=2,
        process_id=RANK,
        local_device_ids=[0],
        cluster_detection_method="deactivate",
    )
    keras.distribution.set_distribution(keras.distribution.DataParallel(auto_shard_dataset=False))
    return nullcontext()


def train(model, x):
    y = 5 * x[:, :1] - x[:, 1:2]  # steeper than the limit, so the constraint has work to do
    if BACKEND != "tensorflow":
        model.fit(((x, y) for _ in range(4)), steps_per_epoch=4, shuffle=False, verbose=0)
        return
    import tensorflow as tf

    # Keras's `fit` fails under this strategy, for any model.
    def step():
        with tf.GradientTape() as tape:
            loss = tf.reduce_mean(tf.square(model(x, training=True) - y))
        weights = model.trainable_weights
        model.optimizer.apply(tape.gradient(loss, weights), weights)

    run = tf.function(lambda: model.distribute_strategy.run(step), autograph=False)
    for _ in range(4):
        run()


def state(model):
    rows = np.linspace(-2, 2, 12, dtype="float32").reshape(4, 3)
    return {
        "weights": [weight.tolist() for weight in model.get_weights()],
        "knots": model.layers[0].edges().knots.tolist(),
        "predictions": keras.ops.convert_to_numpy(model(rows)).tolist(),
    }


def main():
    x = (1 + 3 * RANK) * np.random.default_rng(RANK).normal(size=(32, 3)).astype("float32")
    # JAX needs one seed for all. The others copy the first process's weights.
    random.seed(int(os.environ["MONOKAN_SEED"]) + RANK * (BACKEND != "jax"))
    with connect():
        layer = MonoKANDense(2, [1, -1, 0], num_knots=3, slope_range={0: (0, 0.1)})
        stack = [keras.Input((3,)), layer, keras.layers.PReLU(), keras.layers.Dense(1)]
        model = constrain(keras.Sequential(stack), CLAIM)
        model.compile(keras.optimizers.SGD(0.01), "mse")
        model.optimizer.build(model.trainable_weights)
    if BACKEND == "torch" and RANK == 0:
        adapt(model, x + 1)  # before `fit` has wrapped the model, no rank waits for another
    adapt(model, x)
    train(model, x)
    results = {"rows": x.tolist(), "trained": state(model)}
    if RANK == 0:
        results["certified"] = certify(model, CLAIM).holds
    layer.adapt(2 * x)
    try:
        adapt(model, x * [1, 1, np.nan if RANK else 1])
    except (RuntimeError, ValueError) as error:
        results["bad rows"] = str(error)
    results["adapted again"] = state(model)
    if RANK == 0:
        processes.TIMEOUT_SECONDS = 0.5
        try:
            adapt(model, x)
        except RuntimeError as error:
            results["alone"] = str(error)
    print(json.dumps(results), flush=True)
    sys.stdin.read()  # until both have printed
    os._exit(0)  # rank 0 still waits in a collective


main()
