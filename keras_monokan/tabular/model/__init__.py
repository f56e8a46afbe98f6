"""Stage 4: the Keras model that holds a trained network, and the proof's rules for its layers."""

from keras_monokan.tabular.model.table_model import TableHolder, TableModel

__all__ = ["TableHolder", "TableModel"]
