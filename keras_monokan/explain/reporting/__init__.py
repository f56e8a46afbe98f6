"""The HTML report. Import `report` from `keras_monokan.explain`."""
