"""Exports a certified model for TF Serving or ONNX Runtime, or as SQL, C or a workbook."""

from keras_monokan.export.c_source import to_c
from keras_monokan.export.publish import to_onnx, to_saved_model
from keras_monokan.export.sql import to_sql
from keras_monokan.export.workbook import to_excel

__all__ = ["to_c", "to_excel", "to_onnx", "to_saved_model", "to_sql"]
