"""The order of a column's categories. The first is the one that the others are compared with."""

from typing import Any

import numpy as np
import pandas as pd


def levels_of(given: Any, text: Any) -> list[str]:
    """In a Categorical's own order; otherwise sorted, as numbers if they are.

    `text` spells each of the `given` values, and is None where one is missing.
    """
    codes, levels = pd.factorize(np.asarray(text, object))
    if isinstance((given := pd.Series(given)).dtype, pd.CategoricalDtype):
        order = pd.Series(given.cat.codes.to_numpy()).groupby(codes).min().drop(-1, errors="ignore")
    elif np.isnan(order := np.array(pd.to_numeric(levels, errors="coerce"), float)).any():
        order = levels
    return [level for _, level in sorted(zip(order, levels, strict=True))]
