"""Stage 2: what is learned of a table's columns, and how a table becomes the network's inputs."""

from keras_monokan.tabular.features.kinds import Column
from keras_monokan.tabular.features.parts import Part
from keras_monokan.tabular.features.preprocessor import TablePreprocessor

__all__ = ["Column", "Part", "TablePreprocessor"]
