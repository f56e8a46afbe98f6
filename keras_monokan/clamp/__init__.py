"""Chooses the weight constraints ("clamps") that keep a claim, verifies them, and applies them.

`apply` is the entry. `signs` decides each unit's direction, `plan` turns the directions into rules
for each layer and has the proof check them, and `install` puts the rules on the layers.
"""
