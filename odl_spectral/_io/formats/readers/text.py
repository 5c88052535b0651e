"""Arrays that are written out as a table of numbers."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ...._errors import context
from ..tables.lists import read_numbers
from ..tables.parser import read_table
from .interface import Reader, StoredArray


class TextReader(Reader):
    """The reader of a text file."""

    keys = ("column", "decimal")

    @classmethod
    def recognises(cls, path: Path, start: bytes) -> bool:
        """Return True, because text has no signature and goes by any name."""
        return True

    @contextmanager
    def open(self) -> Iterator[StoredArray]:
        """Yield the columns that hold numbers as ``[row, column]``, or the chosen one as ``[row]``."""
        table = read_table(self.source.path, decimal=self.source.decimal)
        if self.source.column is None:
            yield table.values[:, table.numeric_columns]
        else:
            yield self.read_list()

    def read_list(self) -> np.ndarray:
        """Return the chosen column, or else the one column or row that holds a list of numbers."""
        with context(self.source.path):
            return read_numbers(self.source.path, column=self.source.column, decimal=self.source.decimal)
