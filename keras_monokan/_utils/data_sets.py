"""Reads and maps the batches of a tf.data.Dataset, a Keras PyDataset or a PyTorch DataLoader."""

import itertools
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import keras
import numpy as np

DataSet = Any  # a tf.data.Dataset, a keras.utils.PyDataset or a PyTorch DataLoader


class WeightedRows(NamedTuple):
    """The inputs, targets and sample weights of a batch or a whole table, in float32."""

    x: np.ndarray  # (rows, columns)
    y: np.ndarray  # (rows, 1)
    weights: np.ndarray  # (rows,)

    def take(self, chosen: np.ndarray) -> "WeightedRows":
        return WeightedRows(self.x[chosen], self.y[chosen], self.weights[chosen])


BatchTransform = Callable[[Any], WeightedRows]


def is_data_set(data: object) -> bool:
    return isinstance(data, keras.utils.PyDataset) or _is_tf_data(data) or _is_loader(data)


def _is_tf_data(data: object) -> bool:
    tf = sys.modules.get("tensorflow")
    return tf is not None and isinstance(data, tf.data.Dataset)


def _is_loader(data: object) -> bool:
    loaders = sys.modules.get("torch.utils.data")
    return loaders is not None and isinstance(data, loaders.DataLoader)


def is_endless(data: DataSet) -> bool:
    """Whether `data` says that it never ends. Some data sets do not know."""
    if _is_tf_data(data):
        import tensorflow as tf

        return bool(data.cardinality() == tf.data.INFINITE_CARDINALITY)
    return isinstance(data, keras.utils.PyDataset) and data.num_batches is None


def count_batches(data: DataSet) -> int | None:
    """The number of batches, or None if it is infinite or unknown."""
    if isinstance(data, keras.utils.PyDataset):
        return data.num_batches
    try:
        return len(data)
    except TypeError:
        return None


def read_batches(data: DataSet, steps: int | None) -> Iterable[Any]:
    """Every batch if their number is known, and otherwise the first `steps`."""
    count = count_batches(data)
    limit = steps if count is None else count
    if isinstance(data, keras.utils.PyDataset):
        data = map(data.__getitem__, itertools.count())
    return itertools.islice(data, limit)


def map_batches(data: DataSet, transform: BatchTransform, columns: int) -> DataSet:
    """`data` with `transform` applied to each batch.

    The result is the same type of data set, and keeps the original's workers and epoch hooks.
    """
    if _is_tf_data(data):
        return _map_tf_data(data, transform, columns)
    if _is_loader(data):
        return _map_loader(data, transform)
    return _MappedPyDataset(data, transform)


def _map_tf_data(data: DataSet, transform: BatchTransform, columns: int) -> DataSet:
    import tensorflow as tf

    shapes = [(None, columns), (None, 1), (None,)]

    def in_graph(*batch: tf.Tensor) -> tuple[tf.Tensor, ...]:
        parts = tf.numpy_function(lambda *arrays: tuple(transform(arrays)), batch, [tf.float32] * 3)
        return tuple(map(tf.ensure_shape, parts, shapes))

    return data.map(tf.autograph.experimental.do_not_convert(in_graph))


def _map_loader(data: DataSet, transform: BatchTransform) -> DataSet:
    from torch.utils.data import DataLoader, IterableDataset

    class MappedBatches(IterableDataset):
        """The loader's transformed batches."""

        def __iter__(self) -> Iterator[tuple[np.ndarray, ...]]:
            return (tuple(transform(batch)) for batch in data)

    class SizedMappedBatches(MappedBatches):
        """The same batches, for a loader that knows its length."""

        def __len__(self) -> int:
            return len(data)

    batches = MappedBatches() if count_batches(data) is None else SizedMappedBatches()
    return DataLoader(batches, batch_size=None)


class _MappedPyDataset(keras.utils.PyDataset):
    """A PyDataset that transforms each batch of another."""

    def __init__(self, data: keras.utils.PyDataset, transform: BatchTransform) -> None:
        super().__init__(data.workers, data.use_multiprocessing, data.max_queue_size)
        self.data, self.transform = data, transform

    @property
    def num_batches(self) -> int | None:
        return self.data.num_batches

    def __getitem__(self, index: int) -> tuple[np.ndarray, ...]:
        return tuple(self.transform(self.data[index]))

    def on_epoch_begin(self) -> None:
        self.data.on_epoch_begin()

    def on_epoch_end(self) -> None:
        self.data.on_epoch_end()
