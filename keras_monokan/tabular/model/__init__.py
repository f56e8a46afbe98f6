"""Assembles a trained network into a Keras model, and gives the proof its layers' rules."""

from keras_monokan.tabular.model.table_model import TableModel

__all__ = ["TableModel"]  # pickles of version 2 name it here
