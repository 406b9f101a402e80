"""Pickles from dnmf 0.1 and 0.2 name this class by this module."""

from dnmf._result import Result

__all__ = ["Result"]
