"""From the bytes that producers send to readings and covariates. docs/input.md gives the rules."""

from foreband.schemas.decoding.decoder import Decoder
from foreband.schemas.decoding.reasons import REASONS

__all__ = ["REASONS", "Decoder"]
