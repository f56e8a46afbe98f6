"""Exports a certified model for TF Serving or ONNX Runtime, from any backend."""

from keras_monokan.export.publish import to_onnx, to_saved_model

__all__ = ["to_onnx", "to_saved_model"]
