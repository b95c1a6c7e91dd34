"""The order of a column's categories. The first is the one that the others are compared with."""

from typing import Any

import numpy as np
import pandas as pd


def levels_of(given: Any, text: Any) -> list[str]:
    """In a Categorical's own order; otherwise sorted, as numbers if they are.

    `text` spells each of the `given` values, and is None where one is missing.
    """
    text = np.asarray(text, object)
    if isinstance((given := pd.Series(given)).dtype, pd.CategoricalDtype):
        text = text[np.argsort(given.cat.codes.to_numpy(), kind="stable")]
        return pd.Series(text).dropna().unique().tolist()
    levels = np.sort(np.asarray(pd.Series(text).dropna().unique(), object))
    numbers = np.array(pd.to_numeric(levels, errors="coerce"), float)
    return (levels if np.isnan(numbers).any() else levels[numbers.argsort(kind="stable")]).tolist()
