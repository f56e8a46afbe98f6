"""What is learned of a table's columns, and how a table becomes the model's float matrix."""

from keras_monokan.tabular.features.kinds import Column
from keras_monokan.tabular.features.parts import Part
from keras_monokan.tabular.features.preprocessor import decode, encode, learn_columns, plain_name

__all__ = ["Column", "Part", "decode", "encode", "learn_columns", "plain_name"]
