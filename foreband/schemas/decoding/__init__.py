"""Decode the bytes that producers send into readings and covariates.

docs/input.md gives the formats and their rules.
"""

from foreband.schemas.decoding.decoder import Decoder
from foreband.schemas.decoding.reasons import REASONS

__all__ = ["REASONS", "Decoder"]
