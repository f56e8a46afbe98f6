"""The plots. Import them from `keras_monokan.explain`."""
