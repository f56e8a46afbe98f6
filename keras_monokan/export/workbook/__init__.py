"""Writes an additive estimator as a workbook with live formulas."""

from keras_monokan.export.workbook.book import to_excel

__all__ = ["to_excel"]
