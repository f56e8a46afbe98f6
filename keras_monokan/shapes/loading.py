"""Decides which clamp a layer has after weights are loaded into it, and says so."""

from keras_monokan.shapes.declaration import Clamp

KERAS_LAYERS_NOTE = (
    "These weights come from a model whose claim also needs clamps on Keras layers, such as "
    "`Dense`. Those clamps are not variables, so they were not loaded. Call `constrain` with the "
    "same claim before you load, or straight after. A `.weights.h5` file keeps all clamps."
)


def clamp_after_loading(
    name: str, own: Clamp | None, loaded: Clamp | None, is_requested: bool
) -> tuple[Clamp | None, list[str]]:
    """Return the clamp of layer `name` after loading, and notes on any rules that it drops.

    Args:
        own: The layer's clamp so far.
        loaded: The clamp that the weights were saved with.
        is_requested: Whether `own` was made for this model. It then always holds. Otherwise it
            came with earlier weights, and goes with them.
    """
    if own is None:
        return loaded, []
    both = own if loaded is None else own.joined(loaded)
    if not is_requested:
        drops_rules = both is None or loaded is None or not _same_rules(both, loaded)
        note = (
            f"Layer {name!r} drops the clamp that came with its earlier weights, and takes the "
            "rules of the loaded ones. Call `constrain` if you need the earlier claim too."
        )
        return loaded, [note] * drops_rules
    if both is not None:
        return both, []
    note = (
        f"The clamp of layer {name!r} contradicts that of the loaded weights. The layer keeps its "
        "own, so predictions will differ from the saved model's. To get those, load into a model "
        "that is not constrained."
    )
    return own, [note]


def tightened_note(name: str) -> str:
    return (
        f"Layer {name!r} has shapes or a clamp that the loaded weights were not saved with. It "
        "keeps them, so predictions may differ from the saved model's."
    )


def _same_rules(first: Clamp, second: Clamp) -> bool:
    return first.rules == second.rules and first.output == second.output
