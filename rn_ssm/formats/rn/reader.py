"""Moved to formats/reader.py."""

from rn_ssm.formats.reader import load, parse_named

__all__ = ["load", "parse_named"]
