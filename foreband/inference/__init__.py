"""Trained models: the repository that holds them, and the back ends that run them."""

from foreband.inference.backend import Backend
from foreband.inference.onnx_backend import OnnxBackend
from foreband.inference.repository import ModelVersion, Repository
from foreband.inference.triton_backend import TritonBackend
from foreband.inference.triton_config import Target
from foreband.schemas.settings import Settings

__all__ = [
    "Backend",
    "ModelVersion",
    "OnnxBackend",
    "Repository",
    "Target",
    "TritonBackend",
    "open_backend",
]


def open_backend(settings: Settings) -> Backend:
    """Triton if the settings name one, else ONNX Runtime in this process. Nothing connects yet."""
    if settings.triton:
        return TritonBackend(settings.triton, settings.inference)
    return OnnxBackend()
