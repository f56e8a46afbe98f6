"""Compiles the file that `to_c` writes, and calls it from Python."""

import ctypes
import re
import subprocess
from functools import partial

import numpy as np
import pandas as pd


class CompiledModel:
    def __init__(self, source, outputs, prefix="monokan", more_flags=()):
        """It is compiled with the flags that the file states."""
        flags = re.search(r"Compile with: cc (.*) -c,", source.read_text())[1].split()
        library = source.with_suffix(".so")
        command = ["cc", *flags, *more_flags, "-shared", "-fPIC", source, "-o", library, "-lm"]
        subprocess.run(command, check=True)
        loaded, self.outputs = ctypes.CDLL(str(library)), outputs
        self.level, self.function, self.certificate = (
            getattr(loaded, f"{prefix}_{name}") for name in ("level", "predict", "certificate")
        )
        self.level.argtypes = ctypes.c_size_t, ctypes.c_char_p
        self.function.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_void_p
        self.function.restype, self.certificate.restype = None, ctypes.c_char_p

    def encode(self, table):
        """A table of numbers and labels, as the rows that the function takes."""
        columns = [
            values.to_numpy(float)
            if values.dtype.kind in "biuf"
            else [self.level(index, None if pd.isna(v) else str(v).encode()) for v in values]
            for index, (_, values) in enumerate(table.items())
        ]
        return np.ascontiguousarray(np.transpose(columns), float)

    def call_on(self, rows):
        """A function that predicts these rows. Their address is found only once."""
        out = np.empty((len(rows), self.outputs))
        arguments = (
            rows.ctypes.data_as(ctypes.c_void_p),
            ctypes.c_size_t(len(rows)),
            out.ctypes.data_as(ctypes.c_void_p),
        )
        return partial(self.function, *arguments)

    def predict(self, rows):
        out = np.empty((len(rows), self.outputs))
        self.function(rows.ctypes.data, len(rows), out.ctypes.data)
        return out
