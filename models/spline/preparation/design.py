"""Where the points lie, and how the curve's ends are held."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..maths.blocked_filter import Nodes

# A pin is one more point, whose noise is smaller than rounding.
_PIN_WEIGHT = 1e30


class Design(NamedTuple):
    """`place` is each point's x on the unit interval, and `order` sorts it.

    `line` holds the values at 0 and 1 of a straight line, about which the filter works: through the
    pins, or by least squares. `pins` holds the pins' places, (0, 1), and is empty for free ends.
    `pace`, if there is one, is how much more freely the curve bends from each point to the next.
    """

    place: Any
    order: Any
    line: Any
    pins: Any
    pace: Any = None

    @property
    def pinned(self) -> bool:
        return len(self.pins) > 0

    @property
    def contrasts(self) -> int:
        """The number of points, less two for a free line."""
        return len(self.place) + len(self.pins) - 2

    def line_at(self, place: Any) -> Any:
        return self.line[0] + (self.line[1] - self.line[0]) * place

    def places(self, xp: Any = np) -> Any:
        """Of the nodes, which are the points and the pins in order. `xp` is NumPy or JAX's."""
        return xp.concatenate([self.pins[:1], xp.asarray(self.place)[self.order], self.pins[1:]])

    def paces(self, xp: Any = np) -> Any:
        """Of the nodes. Beyond the last one, the last gap's goes on."""
        if self.pace is None:
            return None
        own = xp.pad(xp.asarray(self.pace)[self.order], len(self.pins) // 2, mode="edge")
        return xp.append(own[:-1], own[-2])

    def nodes(self, values: Any, weights: Any, xp: Any = np) -> Nodes:
        """From values and weights in the points' own order."""
        ends, places = len(self.pins) // 2, self.places(xp)
        weights = xp.broadcast_to(weights, xp.shape(self.place))
        pin = xp.full(ends, _PIN_WEIGHT) * weights.mean()
        return Nodes(
            xp.diff(places, append=places[-1:]),
            xp.pad((values - self.line_at(self.place))[self.order], ends),
            xp.concatenate([pin, weights[self.order], pin]),
            self.paces(xp),
        )


def without_line(design: Design, weights: Any, path: Any) -> Any:
    """`path`, given at the nodes, less the line through the pins or the least-squares one."""
    places = design.places(jnp)
    if design.pinned:
        return (path - path[0] - (path[-1] - path[0]) * places)[1:-1]
    share = weights[design.order] / weights.sum()
    centred = places - share @ places
    return path - share @ path - centred * (share @ (centred * path)) / (share @ centred**2)
