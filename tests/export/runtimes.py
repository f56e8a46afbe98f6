"""Runs an export in a process without Keras or keras-monokan.

    python runtimes.py MODEL REQUESTS.pickle ANSWERS.pickle

A SavedModel goes through `TF_LoadSessionFromSavedModel`, the C++ loader that TF Serving also
uses. Not even TensorFlow's Python package is imported, since that would load Keras.
"""

import ctypes
import importlib.util
import pickle
import sys
from ctypes import byref, c_char_p, c_int, c_int64, c_size_t, c_void_p
from pathlib import Path

import numpy as np

FLOAT, DOUBLE, INT32, STRING, INT64 = 1, 2, 3, 7, 9
DTYPES = {FLOAT: "float32", DOUBLE: "float64", INT32: "int32", INT64: "int64"}
STRING_BYTES = 24


class Port(ctypes.Structure):
    _fields_ = (("operation", c_void_p), ("index", c_int))


class Session:
    def __init__(self, path):
        folder = Path(importlib.util.find_spec("tensorflow").origin).parent
        ctypes.CDLL(str(next(folder.glob("libtensorflow_framework.*"))), ctypes.RTLD_GLOBAL)
        self.library = ctypes.CDLL(str(next(folder.glob("libtensorflow_cc.*"))))
        self.status, self.graph = self.call("TF_NewStatus"), self.call("TF_NewGraph")
        options, tags = self.call("TF_NewSessionOptions"), (c_char_p * 1)(b"serve")
        self.session = self.checked(
            "TF_LoadSessionFromSavedModel", options, None, path.encode(), tags, 1, self.graph, None
        )

    def call(self, name, *arguments):
        function = getattr(self.library, name)
        function.restype = c_void_p
        return c_void_p(function(*arguments))

    def number(self, name, *arguments):
        return getattr(self.library, name)(*arguments)

    def checked(self, name, *arguments):
        result = self.call(name, *arguments, self.status)
        if self.number("TF_GetCode", self.status):
            raise RuntimeError(ctypes.string_at(self.call("TF_Message", self.status)))
        return result

    def ports(self, names):
        parts = [name.encode().split(b":") for name in names]
        ports = [
            Port(self.call("TF_GraphOperationByName", self.graph, n), int(i)) for n, i in parts
        ]
        return (Port * len(ports))(*ports)

    def tensor(self, array):
        text = array.dtype == object
        kind = STRING if text else next(k for k, name in DTYPES.items() if name == array.dtype)
        size = array.size * STRING_BYTES if text else array.nbytes
        shape = (c_int64 * array.ndim)(*array.shape)
        tensor = self.call("TF_AllocateTensor", kind, shape, array.ndim, c_size_t(size))
        data = self.call("TF_TensorData", tensor)
        if not text:
            ctypes.memmove(data, array.tobytes(), size)
        for index, value in enumerate(array.flat if text else []):
            slot = c_void_p(data.value + index * STRING_BYTES)
            self.call("TF_StringInit", slot)
            self.call("TF_StringCopy", slot, value.encode(), c_size_t(len(value.encode())))
        return tensor

    def array(self, tensor):
        shape = [self.number("TF_Dim", tensor, k) for k in range(self.number("TF_NumDims", tensor))]
        data, kind = self.call("TF_TensorData", tensor), self.number("TF_TensorType", tensor)
        if kind != STRING:
            raw = ctypes.string_at(data, self.number("TF_TensorByteSize", tensor))
            return np.frombuffer(raw, DTYPES[kind]).reshape(shape)
        slots = [c_void_p(data.value + index * STRING_BYTES) for index in range(shape[0])]
        spans = [
            (self.call("TF_StringGetDataPointer", s), self.number("TF_StringGetSize", s))
            for s in slots
        ]
        return np.array([ctypes.string_at(*span).decode() for span in spans], dtype=object)

    def run(self, feeds, fetches):
        values = (c_void_p * len(feeds))(*map(self.tensor, feeds.values()))
        results = (c_void_p * len(fetches))()
        self.checked(
            "TF_SessionRun",
            *(self.session, None, self.ports(feeds), byref(values), len(feeds)),
            *(self.ports(fetches), byref(results), len(fetches), None, 0, None),
        )
        return [self.array(c_void_p(result)) for result in results]


def main(path, requests_file, answers_file):
    signature, requests = pickle.loads(Path(requests_file).read_bytes())
    if signature is None:
        import onnxruntime

        session = onnxruntime.InferenceSession(path)
        names = [output.name for output in session.get_outputs()]
        results = [session.run(names, request) for request in requests]
    else:
        session, (inputs, names) = Session(path), signature
        renamed = [{inputs[name]: rows for name, rows in request.items()} for request in requests]
        results = [session.run(request, list(names.values())) for request in renamed]
    assert not {"keras", "keras_monokan", "tensorflow"} & set(sys.modules)
    answers = [dict(zip(names, result, strict=True)) for result in results]
    Path(answers_file).write_bytes(pickle.dumps(answers))


if __name__ == "__main__":
    main(*sys.argv[1:])
