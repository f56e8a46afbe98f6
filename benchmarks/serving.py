"""Latency and throughput of a default Credit default model, exported, beside LightGBM."""

import ctypes
import json
import os
import tempfile
import timeit
from ctypes import byref
from functools import partial
from pathlib import Path

import lightgbm
import numpy as np
import onnxruntime
import tensorflow as tf

from benchmarks.compiled import CompiledModel
from benchmarks.peers import deal_folds, for_trees, lightgbm_member
from benchmarks.tables import credit_default
from keras_monokan import MonoKANClassifier
from keras_monokan.export import to_c, to_onnx, to_saved_model

ROUNDS = 7  # in which the runtimes take turns


def lightgbm_in_c(trees, rows):
    """A call of LightGBM's C interface, with its arguments ready, as the C file gets them."""
    library, out = ctypes.CDLL(lightgbm.libpath._find_lib_path()[0]), np.empty(len(rows))
    booster, fast, length = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_int64()
    text, unused = trees.model_to_string().encode(), ctypes.c_int()
    assert not library.LGBM_BoosterLoadModelFromString(text, byref(unused), byref(booster))
    data, result = (array.ctypes.data_as(ctypes.c_void_p) for array in (rows, out))
    float64, outputs = 1, (byref(length), result)
    if len(rows) == 1:
        settings = 0, 0, -1, float64, rows.shape[1], b"num_threads=1"
        assert not library.LGBM_BoosterPredictForMatSingleRowFastInit(
            booster, *settings, byref(fast)
        )
        call = partial(library.LGBM_BoosterPredictForMatSingleRowFast, fast, data, *outputs)
    else:
        settings = float64, *rows.shape, 1, 0, 0, -1, b"num_threads=1"
        call = partial(library.LGBM_BoosterPredictForMat, booster, data, *settings, *outputs)
    assert not call()
    np.testing.assert_allclose(out, trees.predict(rows))
    return call


def serving():
    """Runtime: median seconds for one call on 1 row, and on 4,096. Inputs are ready in memory."""
    data = credit_default()
    x, y = data.x.iloc[data.train], data.y.iloc[data.train]
    model = MonoKANClassifier(data.directions, random_state=0).fit(x, y)
    prepare = for_trees(x)
    trees = lightgbm_member(prepare(x), y, deal_folds(y, 0) == 0, data.directions, 0, data.loss)
    with tempfile.TemporaryDirectory() as folder:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(to_onnx(model, Path(folder, "model.onnx")), options)
        compiled = CompiledModel(to_c(model, Path(folder, "model.c")), outputs=2)
        # A session on the signature is how TF Serving runs it, without Python's function wrapper.
        graph = tf.compat.v1.Session(graph=tf.Graph())
        loaded = tf.compat.v1.saved_model.load(graph, ["serve"], str(to_saved_model(model, folder)))
    signature = loaded.signature_def["serving_default"]
    ports = [signature.inputs[name].name for name in x]
    served = graph.make_callable(signature.outputs["probabilities"].name, ports)
    results = {}
    for count, repeats in ((1, 1000), (4096, 15)):
        rows = data.x.iloc[data.test[:count]]
        feeds = {
            name: column.astype(str).to_numpy(object)
            if column.dtype == "category"
            else column.to_numpy(float)
            for name, column in rows.items()
        }
        codes = (
            prepare(rows)
            .apply(lambda c: c.cat.codes if c.dtype == "category" else c)
            .to_numpy(float)
        )
        calls = {
            "the C file, on an array": compiled.call_on(compiled.encode(rows)),
            "ONNX Runtime": lambda f=feeds: session.run(["probabilities"], f),
            "SavedModel in a TensorFlow session": lambda f=feeds: served(*f.values()),
            f"LightGBM {lightgbm.__version__}, on an array": lambda c=codes: trees.predict(
                c, num_threads=1
            ),
            "LightGBM, through its C interface": lightgbm_in_c(trees, np.ascontiguousarray(codes)),
        }
        rounds = [
            [np.median(timeit.repeat(call, number=1, repeat=repeats)) for call in calls.values()]
            for _ in range(ROUNDS)
        ]
        for name, seconds in zip(calls, np.median(rounds, axis=0), strict=True):
            results.setdefault(name, []).append(seconds)
    return results


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):  # one core for all runtimes
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    print(json.dumps(serving()))
