"""What a user can say about how a table is written."""

from typing import NamedTuple


class Dialect(NamedTuple):
    """Each field is the flag of that name. None leaves the matter to the file."""

    encoding: str | None = None
    separator: str | None = None
    skip_rows: int | None = None
    sheet: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    date_format: str | None = None
    missing: tuple[str, ...] = ()

    def elsewhere(self) -> "Dialect":
        """For a file of another layout, such as a list of edges beside a table of areas."""
        return self._replace(separator=None, skip_rows=None, sheet=None)


UNSAID = Dialect()
