"""Seeds a child process of the tests. Python imports this at start-up, from PYTHONPATH.

Keras is seeded when the child itself imports it, since some children must start without it.
"""

import os
import sys
from importlib.machinery import PathFinder


class SeedKerasOnImport:
    def find_spec(self, name, path=None, target=None):
        spec = PathFinder.find_spec(name, path) if name == "keras" else None
        if spec is not None:
            run_module = spec.loader.exec_module

            def run_and_seed(keras):
                run_module(keras)
                keras.utils.set_random_seed(int(os.environ["MONOKAN_SEED"]))

            spec.loader.exec_module = run_and_seed
        return spec


sys.meta_path.insert(0, SeedKerasOnImport())
