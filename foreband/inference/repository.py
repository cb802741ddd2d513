"""The model repository: a folder that Triton can read, with a manifest beside each graph."""

import hashlib
import os
import re
import shutil
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path

import msgspec
from filelock import FileLock
from pydantic import TypeAdapter, ValidationError

from foreband.inference.pretrained_inputs import SHAPES
from foreband.inference.response_inputs import following, with_declarations
from foreband.inference.triton_config import BACKENDS, Target, config_text, output_shape
from foreband.schemas.errors import ModelError
from foreband.schemas.forecast_settings import Name
from foreband.schemas.manifest import MANIFEST_FORMAT, Manifest, Response

CONFIG = "config.pbtxt"
GRAPH = "model.onnx"
MANIFEST = "manifest.json"
SCRIPT = "model.py"
WEIGHTS = "weights.npz"

_NAME = TypeAdapter(Name)
_damaged: set[tuple[Path, str, int]] = set()
"""The path, checksum and time of change of each graph that failed, so retries need not read it."""


class UnavailableError(ModelError):
    """A version cannot be read or tried at the moment, though it may well be sound."""


class AbsentError(UnavailableError):
    """A version has no folder. Its volume may be missing, or its number mistyped."""


def error_for(cause: BaseException, message: str) -> ModelError:
    """Return an UnavailableError if the `cause` is I/O or a lack of memory, else a ModelError."""
    # ONNX Runtime has no error type for a lack of memory.
    no_memory = re.search("bad_alloc|Failed to allocate memory", str(cause))
    is_transient = isinstance(cause, OSError | MemoryError) or no_memory
    return UnavailableError(message) if is_transient else ModelError(message)


@dataclass(frozen=True)
class ModelVersion:
    """One published version of a model, as `Repository.open` and `Repository.publish` give it.

    Attributes:
        name: The model's name in the repository.
        version: The version's number, from 1.
        manifest: The settings, inputs and data that it was trained for.
        path: The absolute path of its folder, which holds `model.onnx`.
        sha256: The checksum that its graph was published with, or "" if it has none.
    """

    name: str
    version: int
    manifest: Manifest = field(hash=False, repr=False)
    path: Path
    sha256: str = field(default="", repr=False)

    def __str__(self) -> str:
        return f"model {self.name!r} version {self.version}"


def verify(model: ModelVersion) -> None:
    """Raise ModelError if a version's graph does not match its checksum. It is read in pieces."""
    if not model.sha256:
        return
    try:
        with (path := model.path / GRAPH).open("rb") as file:
            identity = path, model.sha256, os.fstat(file.fileno()).st_ctime_ns
            is_known = identity in _damaged
            if not is_known and hashlib.file_digest(file, "sha256").hexdigest() == model.sha256:
                return
    except OSError as error:
        raise UnavailableError(f"{model} cannot be loaded: {error}") from None
    _damaged.add(identity)
    raise ModelError(
        f"{model} is damaged: {path} does not match the checksum in its manifest; restore the "
        "file, or publish the graph as a new version"
    )


class Repository:
    """A folder of models, each with versions that are numbered from 1 and never change.

    The folder has the layout of a Triton model repository, which docs/models.md describes. Several
    processes may read it and publish to it at once.

    Args:
        path: The folder. It need not exist: the first `publish` creates it.

    Example:
        Publish a version, and then a second with a changed manifest. The repository does not
        look inside a graph, so any bytes do here. `OnnxBackend` shows how to check a real one.

        >>> import tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> repository = Repository(folder.name)
        >>> manifest = Manifest(
        ...     recipe="mine", step="1h", horizon=24, levels=(0.05, 0.5, 0.95),
        ...     inputs={"window": (2, 168)},
        ... )
        >>> print(repository.publish("default", b"graph", manifest))
        model 'default' version 1
        >>> current = repository.open("default", repository.versions("default")[-1])
        >>> newer = msgspec.structs.replace(current.manifest, data_to="2026-03-01T00:00:00Z")
        >>> repository.publish("default", b"retrained", newer, target="gpu").manifest.data_to
        '2026-03-01T00:00:00Z'
        >>> repository.versions("default")
        [1, 2]
        >>> folder.cleanup()
    """

    def __init__(self, path: Path | str) -> None:
        self.path = Path(path).absolute()

    def versions(self, name: str) -> list[int]:
        """List a model's versions.

        Args:
            name: The model's name.

        Returns:
            The version numbers in ascending order, damaged versions included. The list is empty
            for an unknown model. The newest version need not be the one that serves.

        Raises:
            ModelError: If `name` is not a valid name, or the model's folder cannot be read.
        """
        folder = self._folder(name)
        try:
            names = [entry.name for entry in folder.iterdir() if entry.is_dir()]
        except FileNotFoundError:
            return []
        except OSError as error:
            raise UnavailableError(f"cannot read {folder}: {error.strerror}") from None
        return sorted(int(text) for text in names if re.fullmatch(r"[1-9][0-9]{0,17}", text))

    def open(self, name: str, version: int) -> ModelVersion:
        """Read a version's manifest. To find out whether its graph runs, use `OnnxBackend.load`.

        Args:
            name: The model's name.
            version: One of the numbers that `versions` gives.

        Returns:
            The version, with its manifest and the path of its folder.

        Raises:
            ModelError: If `name` is not valid, the graph or the manifest is missing, or the
                manifest is damaged or from a newer release. If the version's folder is absent
                or unreadable, which may be temporary, it is the subclass `UnavailableError`.
        """
        path = self._folder(name) / f"{version:d}"
        try:
            manifest = _decode(encoded := (path / MANIFEST).read_bytes())
            has_graph = (path / GRAPH).is_file()
        except OSError as error:
            # A folder without its manifest is damaged. No folder at all may be a missing mount.
            kind: type[ModelError] = UnavailableError
            if isinstance(error, FileNotFoundError):
                kind = ModelError if path.is_dir() else AbsentError
            raise kind(
                f"cannot read {error.filename or path / MANIFEST}: {error.strerror}"
            ) from None
        except ValueError as error:
            raise ModelError(f"cannot use {path / MANIFEST}: {error}") from None
        if not has_graph:
            raise ModelError(f"the graph {path / GRAPH} is missing")
        checksum = msgspec.json.decode(encoded, type=_Checksum)
        is_own = checksum.graph_of == f"{name}/{version}"
        return ModelVersion(name, version, manifest, path, checksum.graph_sha256 if is_own else "")

    def publish(
        self,
        name: str,
        graph: bytes,
        manifest: Manifest,
        target: Target | None = None,
        weights: bytes | None = None,
    ) -> ModelVersion:
        """Write a model's next version, atomically.

        A reader sees all of the version or none of it, even after a power cut. A file lock makes
        publishers take turns. The graph is not checked: pass the result to `OnnxBackend.load`.

        Args:
            name: The model's name: up to 100 letters, digits, '.', '_' or '-', of which the
                first is a letter or digit. A new name starts a new model.
            graph: The content of an ONNX file, with its weights inside.
            manifest: The graph's description. Its input shapes, horizon and number of levels
                must be those of the model's earlier versions. It may lack the two inputs of their
                response model, which are then added to it and to the graph, unused.
            target: The Triton that `config.pbtxt` is written for: "local" (the Python backend,
                on a CPU) or "gpu". With None, a model keeps its config, and a new model gets
                "local". Naming the kind that the model already has keeps your edits too.
            weights: The content of `weights.npz`, from which a later refit can start. No worker
                reads it.

        Returns:
            The new version, whose number is one above the highest so far.

        Raises:
            ModelError: If the name or the manifest is not valid, the shapes differ from the
                earlier versions', or the folder cannot be read or written.
        """
        folder = self._folder(name)
        try:
            manifest = _decode(msgspec.json.encode(manifest))
        except ValueError as error:
            raise ModelError(f"the manifest for model {name!r} is not valid: {error}") from None
        contents = {GRAPH: graph, SCRIPT: triton_script()}
        contents |= {WEIGHTS: weights} if weights else {}
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with FileLock(folder / ".lock"):
                version = self._add(name, manifest, contents, target)
        except OSError as error:
            raise ModelError(f"cannot publish to {folder}: {error.strerror}") from None
        return self.open(name, version)

    def check(self, name: str, manifest: Manifest) -> None:
        """Check that a version could be published, before time is spent on training it.

        Args:
            name: The model's name.
            manifest: The planned version's manifest. Only its shapes are compared.

        Raises:
            ModelError: If the name is not valid, the shapes differ from those of the newest
                readable version, or the folder cannot be written.
        """
        self._successor(name, self.newest(name), manifest)

    def _successor(self, name: str, newest: ModelVersion | None, manifest: Manifest) -> Manifest:
        """Return `manifest` as it would be published after `newest`, or raise as `check` does."""
        folder = self._folder(name)
        manifest = following(newest.manifest if newest else None, manifest)
        if newest and (theirs := _shapes(newest.manifest)) != (ours := _shapes(manifest)):
            raise ModelError(
                f"{newest} has {theirs}, but the new version has {ours}; all versions of a model "
                "share their shapes, so publish under another name or in another repository"
            )
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
            raise ModelError(f"cannot publish to {folder}: {nearest} is a file, or is read-only")
        return manifest

    def _add(
        self, name: str, manifest: Manifest, contents: dict[str, bytes], target: Target | None
    ) -> int:
        """Write the files to a hidden folder, and rename it to the next number. Hold the lock."""
        folder, newest = self._folder(name), self.newest(name)
        manifest = self._successor(name, newest, manifest)
        contents[GRAPH] = with_declarations(contents[GRAPH], manifest.response)
        version = max(self.versions(name), default=0) + 1
        checksum = _Checksum(hashlib.sha256(contents[GRAPH]).hexdigest(), f"{name}/{version}")
        fields = msgspec.to_builtins(manifest) | msgspec.to_builtins(checksum)
        contents[MANIFEST] = msgspec.json.format(msgspec.json.encode(fields)) + b"\n"
        staging = folder / ".staging"
        shutil.rmtree(staging, ignore_errors=True)  # left by a publisher that was killed
        staging.mkdir()
        # A config that still fits is kept, since its owner may have tuned it.
        present = _target_of(folder / CONFIG)
        if not (newest and present and target in (None, present)):
            text = config_text(name, manifest, target or present or "local")
            _write(staging / CONFIG, text.encode())
            (staging / CONFIG).replace(folder / CONFIG)
        for filename, content in contents.items():
            _write(staging / filename, content)
        _sync(staging)
        staging.rename(folder / str(version))
        _sync(folder)
        _sync(self.path)
        return version

    def newest(self, name: str) -> ModelVersion | None:
        """Return a model's newest version that is not damaged, or None if it has none.

        Args:
            name: The model's name.

        Raises:
            ModelError: If `name` is not valid, or a version cannot be read at the moment.
        """
        for version in reversed(self.versions(name)):
            try:
                return self.open(name, version)
            except UnavailableError:
                raise  # it may be sound, and the next version must then match it
            except ModelError:
                continue
        return None

    def _folder(self, name: str) -> Path:
        try:
            return self.path / _NAME.validate_python(name)
        except ValidationError:
            raise ModelError(
                f"{name!r} is not a model name; start with a letter or digit, "
                "and go on with those, '.', '_' or '-'"
            ) from None


def triton_script() -> bytes:
    """Return the content of `model.py`, with which Triton's Python backend runs a graph."""
    return files("foreband.inference").joinpath("triton_model.py").read_bytes()


class _Format(msgspec.Struct):
    format: int = MANIFEST_FORMAT


class _Checksum(msgspec.Struct):
    """The fields of `manifest.json` that are about one file, and so no part of a `Manifest`."""

    graph_sha256: str = ""
    graph_of: str = ""
    """The model and version as NAME/NUMBER. A manifest that was copied for a new graph names
    another, and its checksum is then ignored."""


def _decode(encoded: bytes) -> Manifest:
    """Parse and validate a manifest. Raises ValueError with the reason if it is unusable."""
    try:
        # The format is read alone first, since a newer one may have changed any other field.
        if (found := msgspec.json.decode(encoded, type=_Format).format) > MANIFEST_FORMAT:
            raise ValueError(f"its format, {found}, is from a newer release; upgrade Foreband")
        manifest = msgspec.json.decode(encoded, type=Manifest)
        msgspec.json.decode(encoded, type=_Checksum)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(f"it is damaged ({error})") from None
    shapes = [*manifest.inputs.values(), output_shape(manifest)]
    if limits := manifest.pretrained:
        trial = [len(each) for each in limits.trial]
        if manifest.inputs != SHAPES or len(manifest.levels) < 2 or trial != [shapes[-1][1]] * 3:
            raise ValueError("a pretrained model needs its two inputs, two levels and a trial")
    elif not manifest.inputs or any(min(shape, default=0) < 1 for shape in shapes):
        raise ValueError("it needs an input, a horizon and a level, and no axis may be empty")
    shares = manifest.combination
    if len(shares) not in (0, manifest.horizon) or not all(0 <= share <= 1 for share in shares):
        raise ValueError("its combination needs a share from 0 to 1 for each horizon, or none")
    if (response := manifest.response) and not _has_curves(response):
        raise ValueError("its response needs a curve of the same length for each series' pool")
    return manifest


def _has_curves(response: Response) -> bool:
    pools = max((each.pool for each in response.series.values()), default=0)
    curves = response.curves.values()
    return all(len(rows) > 1 + pools and len({*map(len, rows)}) == 1 for rows in curves)


def _shapes(manifest: Manifest) -> str:
    inputs = ", ".join(f"{name} {list(shape)}" for name, shape in sorted(manifest.inputs.items()))
    return f"inputs {inputs}, horizon {manifest.horizon} and {len(manifest.levels)} levels"


def _target_of(config: Path) -> Target | None:
    """Return the kind of a `config.pbtxt`: "local" for the Python backend, "gpu" for any other.

    Returns None if the file is missing or holds only comments.
    """
    text = re.sub("#.*", "", config.read_text(errors="replace")) if config.is_file() else ""
    if not text.strip():
        return None
    return "local" if re.search(rf"""backend\s*:\s*["']{BACKENDS["local"]}["']""", text) else "gpu"


def _write(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _sync(folder: Path) -> None:
    if os.name == "posix":  # other systems cannot open a folder to sync it
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
