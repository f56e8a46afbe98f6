"""A fitted estimator as plain arrays, from which formulas, SQL, C and workbooks are written."""

from keras_monokan.tabular.flat.model import FlatModel, Lookup, NumberColumn, TextColumn
from keras_monokan.tabular.flat.splines import Spline

__all__ = ["FlatModel", "Lookup", "NumberColumn", "Spline", "TextColumn"]
