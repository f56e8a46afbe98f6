"""Keeps the import paths of earlier releases working. Programs and pickles name them."""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

PREFIX = "keras_monokan."
MOVED = {
    "_backend.retracing": "_backend.models",
    "_backend.saved_optimizers": "_compat.saved_optimizers",
    "_utils.batches": "_backend.batches",
    "_utils.compiled": "_backend.inference",
    "_utils.gradients": "_backend.gradients",
    "_utils.inference": "_backend.inference",
    "_utils.interception": "_backend.call_override",
    "_utils.jit": "_backend.jit",
    "_utils.notes": "_utils.user_warnings",
    "_utils.old_paths": "_compat.old_paths",
    "_utils.retracing": "_backend.models",
    "_utils.threads": "_backend.threads",
    "activations": "shapes.activations",
    "batches": "_backend.batches",
    "compiled": "_backend.models",
    "declaration": "shapes.declaration",
    "directions": "shapes.arguments",
    "explain.drawing": "explain.plots.drawing",
    "explain.edge_plot": "explain.plots.edges",
    "explain.effect_plot": "explain.plots.partial_dependence",
    "explain.gradients": "explain.integrated_gradients",
    "explain.importance": "explain.edge_importance",
    "explain.levels": "explain.formula_symbols",
    "explain.network_plot": "explain.plots.network",
    "explain.plots.effect": "explain.plots.partial_dependence",
    "explain.plots.sheet": "explain.plots.effect_panels",
    "explain.reporting.readings": "explain.reporting.column_summary",
    "explain.subject": "explain.model_view",
    "explain.surgery": "explain.model_copy",
    "export.job": "export.plan",
    "export.names": "export.tensor_names",
    "export.onnx_formulas": "export.onnx_decompositions",
    "export.widening": "export.upcast",
    "export.worker": "export.tensorflow_runner",
    "files": "_utils.files",
    "optional": "_utils.optional",
    "proof.builder": "proof.step_builder",
    "proof.calls": "proof.keras_calls",
    "proof.graph": "proof.step_graph",
    "proof.habits": "proof.op_properties",
    "proof.interfaces": "proof.table_interfaces",
    "proof.lowering": "proof.layers_to_steps",
    "proof.probe": "proof.runtime_probe",
    "proof.propagate": "proof.bound_propagation",
    "proof.rows": "proof.sample_inputs",
    "proof.rules.moves": "proof.rules.reshaping",
    "proof.rules.weighted": "proof.rules.weighted_layers",
    "proof.search": "proof.counterexample",
    "proof.trial": "proof.purity_check",
    "proof.verdict": "proof.claim_check",
    "sampling": "_utils.sampling",
    "shapes.clipping": "spline.clipping",
    "spline.groups": "spline.blocks",
    "spline.light_ops": "_backend.light_ops",
    "spline.rules": "shapes.edge_rules",
    "tabular.base": "tabular.estimator",
    "tabular.columns": "tabular.features",
    "tabular.columns.base": "tabular.features.column",
    "tabular.columns.kinds": "tabular.features.kinds",
    "tabular.columns.layout": "tabular.features.misread_file_warnings",
    "tabular.columns.options": "tabular.features.column_options",
    "tabular.columns.table": "tabular.features.preprocessor",
    "tabular.credibility": "tabular.training.shrinkage",
    "tabular.effects": "tabular.training.target_encoding",
    "tabular.encoder": "tabular.features.encoder",
    "tabular.ensemble": "tabular.training.ensemble",
    "tabular.exposure": "tabular.training.exposure",
    "tabular.fitting": "tabular.training.fit",
    "tabular.layers": "tabular.model.layers",
    "tabular.limits": "tabular.features.size_limits",
    "tabular.linear": "tabular.training.linear_model",
    "tabular.members": "tabular.training.compiled_step",
    "tabular.mixing": "tabular.training.blending",
    "tabular.network": "tabular.training.network",
    "tabular.objective": "tabular.losses",
    "tabular.periods": "tabular.features.calendar_index",
    "tabular.proof_rules": "tabular.model.proof_rules",
    "tabular.reading": "tabular.parsing",
    "tabular.reading.cells": "tabular.parsing.cells",
    "tabular.reading.dates": "tabular.parsing.dates",
    "tabular.reading.labels": "tabular.parsing.labels",
    "tabular.reading.numbers": "tabular.parsing.numbers",
    "tabular.recipe": "tabular.training.hyperparameters",
    "tabular.sample": "tabular.training.dataset",
    "tabular.seasons": "tabular.training.calendar_effects",
    "tabular.storage": "tabular.archive",
}


class _OldPaths(MetaPathFinder, Loader):
    """An import hook that resolves each old path in `MOVED` to its new module."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name.startswith(PREFIX) and name.removeprefix(PREFIX) in MOVED:
            return ModuleSpec(name, self)
        return None

    def exec_module(self, module: ModuleType) -> None:
        # An import returns whatever is in `sys.modules` once this has run.
        new_path = PREFIX + MOVED[module.__name__.removeprefix(PREFIX)]
        sys.modules[module.__name__] = importlib.import_module(new_path)


def keep_old_paths() -> None:
    """Install the import hook."""
    # It goes first, or `tabular.columns.kinds` would load a second `tabular.features.kinds`.
    sys.meta_path.insert(0, _OldPaths())
