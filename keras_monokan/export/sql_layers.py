"""A layer in SQL: a table of polynomial pieces, joined to the layer's inputs and summed.

The weights are rows of VALUES and not expressions, so a planner's work grows only in proportion to
their number, and no limit on columns, joins or depth is near. A row serves a *block* of adjacent
units, which saves rows to join. A block that an input does not affect has no row for it.
"""

from collections.abc import Sequence

import numpy as np

from keras_monokan.export.sql_text import Cell, choose, values_table
from keras_monokan.tabular.flat import Spline

FAR = 1e300  # stands for infinity
WIDEST_BLOCK = 32
ROW_COST = 3  # of joining a row, in polynomials evaluated

# What one input adds to the units: a spline of its value, or a constant for each unit.
Term = Spline | np.ndarray


def block_width(terms: Sequence[Term], units: int) -> int:
    """The width with the least work, which suits a block-diagonal layer too."""
    splines = [term for term in terms if isinstance(term, Spline)]

    def cost(width: int) -> int:
        rows = sum(len(np.unique(spline.units // width)) for spline in splines)
        return (rows + -(-units // width)) * (width + ROW_COST)

    return min(range(1, min(units, WIDEST_BLOCK) + 1), key=cost)


def pieces_table(name: str, terms: dict[int, Term], units: int, width: int) -> str:
    """A row for each term, block and interval. A constant has a row in every block."""
    blocks, powers = -(-units // width), _powers(terms)
    rows: list[list[Cell]] = []
    for index, term in terms.items():
        if isinstance(term, Spline):
            ends, anchors = [-FAR, *term.knots.tolist(), FAR], term.anchors.tolist()
            table = np.zeros((len(anchors), powers, blocks * width))
            table[:, : term.degree + 1, term.units] = term.polynomials
            affected = np.unique(term.units // width).tolist()
        else:
            ends, anchors, affected = [-FAR, FAR], [0.0], list(range(blocks))
            table = np.zeros((1, powers, blocks * width))
            table[0, 0, :units] = term
        for block in affected:
            by_piece = table[:, :, block * width : (block + 1) * width]
            for piece, coefficients in enumerate(by_piece):
                place = [index, *ends[piece : piece + 2], block, anchors[piece]]
                rows.append(place + coefficients.T.ravel().tolist())
    columns = [f"c{unit}_{power}" for unit in range(width) for power in range(powers)]
    return values_table(name, ["term", "lo", "hi", "block", "anchor", *columns], rows)


def sum_of_pieces(inputs: str, pieces: str, terms: dict[int, Term], width: int) -> str:
    """From rows of (term, x) to a row for each block. A negative term leaves no rows at all."""
    sums = []
    for unit in range(width):
        polynomial = f"c{unit}_{_powers(terms) - 1}"
        for power in reversed(range(_powers(terms) - 1)):
            polynomial = f"c{unit}_{power} + (x - anchor) * ({polynomial})"
        sums.append(f"SUM({polynomial}) AS u{unit}")
    listed = ",\n    ".join(sums)
    # SQLite keeps the order of a CROSS JOIN, and so builds an index on the pieces.
    return f"""SELECT block,\n    {listed}
    FROM {inputs} AS i CROSS JOIN {pieces} AS p WHERE p.term = i.term AND x >= lo AND x < hi
    GROUP BY block HAVING MIN(p.term) >= 0"""


def units_table(name: str, sources: dict[int, int], width: int) -> str:
    """Where each term of the next layer finds its input. `sources` has each term's unit."""
    rows = [[term, *divmod(unit, width)] for term, unit in sources.items()]
    return values_table(name, ["term", "block", "place"], rows)


def units_as_rows(sums: str, units: str, width: int) -> str:
    value = choose("place", {place: f"u{place}" for place in range(width)})
    return f"""SELECT DISTINCT term, {value} AS x
    FROM {sums} AS s CROSS JOIN {units} AS u WHERE u.block = s.block"""


def _powers(terms: dict[int, Term]) -> int:
    return 1 + max((term.degree for term in terms.values() if isinstance(term, Spline)), default=0)
