"""From posterior probabilities to a list of findings."""

import numpy as np


def discoveries(probabilities: np.ndarray, fdr: float) -> np.ndarray:
    """The longest list whose expected share of errors is at most `fdr`, with ties kept together.

    Certain findings would make room for unlikely ones, so none below one half is listed.
    """
    values, counts = (x[::-1] for x in np.unique(probabilities, return_counts=True))
    allowed = (np.cumsum(counts * (1 - values)) <= fdr * np.cumsum(counts)) & (values > 0.5)
    return probabilities >= values[allowed].min(initial=np.inf)
