"""Describes in words how an estimator treats each column."""

import numpy as np

from keras_monokan.explain.effects import format_values
from keras_monokan.tabular.features import Column

KIND_NAMES = {"category": "category", "ordered": "ordered category", "yes_no": "yes or no"}
MAX_LISTED = 12


def summarize_column(column: Column) -> dict[str, str]:
    """The column's kind, its values in training, and how other values are treated."""
    kind = KIND_NAMES.get(column.kind, column.kind)
    if column.is_text:
        names = [level or "(missing)" for level in column.levels]
        seen = (" < " if column.reader.is_ordered else ", ").join(names[:MAX_LISTED])
        seen += f", and {len(names) - MAX_LISTED:,} more" * (len(names) > MAX_LISTED)
    else:
        seen = " to ".join(format_values(column, np.array(column.span) - column.origin))
    return {"kind": kind, "seen": seen, "rules": " ".join(_rules(column))}


def _rules(column: Column) -> list[str]:
    """Sentences on how the column's blanks, unseen values and special values are treated."""
    if column.kind == "exposure":
        return ["The prediction is proportional to it. A blank is refused."]
    if not column.reader.is_ordered:
        return ["An unseen level counts as the average one."]
    imputed = "the average" if column.kind == "yes_no" else "the median"
    rules = [f"A blank {'has a learned value' if column.missing else f'counts as {imputed}'}."]
    if not column.is_text:
        beyond = "stays flat" if column.limits else "goes on in a straight line"
        rules.append(f"Beyond the training range, its effect {beyond}.")
    if column.special:
        rules.append(
            f"Special values: {', '.join(format_values(column, np.array(column.special)))}."
        )
    if column.calendar:
        rules.append(
            f"Also read: its {', '.join(dict.fromkeys(p['name'] for p in column.calendar))}."
        )
    if column.symbol:
        rules.append(f"It came as text with {column.symbol}.")
    if column.date_order:
        rules.append(f"In text, the {column.date_order} comes first.")
    return rules
