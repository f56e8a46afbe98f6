"""See, read and simplify what a Keras model or a fitted estimator has learned."""

from keras_monokan.explain.actual_expected import actual_vs_expected
from keras_monokan.explain.attribution import attribute, feature_importance
from keras_monokan.explain.effects import effect_table
from keras_monokan.explain.inversion import solve
from keras_monokan.explain.plots.bars import plot_importance, plot_reasons
from keras_monokan.explain.plots.edges import plot_edges
from keras_monokan.explain.plots.effect_panels import plot_effects
from keras_monokan.explain.plots.network import plot_network
from keras_monokan.explain.plots.partial_dependence import plot_effect
from keras_monokan.explain.pruning import prune
from keras_monokan.explain.refinement import refine
from keras_monokan.explain.reporting.page import report
from keras_monokan.explain.symbolic import formula

__all__ = [
    "actual_vs_expected",
    "attribute",
    "effect_table",
    "feature_importance",
    "formula",
    "plot_edges",
    "plot_effect",
    "plot_effects",
    "plot_importance",
    "plot_network",
    "plot_reasons",
    "prune",
    "refine",
    "report",
    "solve",
]
