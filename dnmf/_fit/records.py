"""Pickles from the first release name these classes by this module."""

from dnmf._records import Diagnosis, Record

__all__ = ["Diagnosis", "Record"]
