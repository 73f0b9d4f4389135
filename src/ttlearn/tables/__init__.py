"""Untidy tables as numbers: text, dates and gaps, and columns of any scale."""

from ttlearn.tables.columns import Column
from ttlearn.tables.reader import ColumnReader
from ttlearn.tables.scale import Scale
from ttlearn.tables.standardise import Standardise

__all__ = ["Column", "ColumnReader", "Scale", "Standardise"]
