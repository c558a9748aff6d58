"""Where an option takes a column, a formula of columns will do."""

from dataclasses import replace

import numpy as np

from lhmc_cli.analysis.expression import Expression
from lhmc_cli.errors import LhmcError, Refused
from lhmc_cli.streams.table import Table


def formula_of(text: str | None) -> Expression | None:
    """None for a plain name or number, and for what is no arithmetic."""
    try:
        expression = Expression(text or "")
    except Refused:
        raise
    except LhmcError:
        return None
    return None if isinstance(expression.root, str) or not expression.names else expression


def with_formula(table: Table, text: str | None) -> tuple[Table, list[str]]:
    """The table with a column that this formula names and fills, and the columns that it needs."""
    if text is None or table.has(text) or not (expression := formula_of(text)):
        return table, []
    used = expression.columns(list(table.columns))
    values = expression.at({name: table.floats(own) for name, own in used.items()})[0]
    return replace(table, columns=table.columns | {text: values + np.zeros(len(table))}), [
        *used.values()
    ]
