"""A recipe fitted with tiny settings on a planted signal. Each is fitted once in a test run.

A case is a file in `cases/`, named after its recipe; `RECIPE.VARIANT.toml` is a further one.

    signal = "driven"   # a function in signals.py, or "module:function" beside it
    rows = 700          # the last 100 are the test
    gain = 0.8          # the most that its error may be, as a share of the best naive one
    settings = { horizon = 2, past = ["driver"] }
    [recipe]            # overrides
    model.steps = 100
"""

import functools
import tempfile
import tomllib
from contextlib import closing
from importlib import import_module
from pathlib import Path

import numpy as np

from foreband.evaluation.replay.run import replay
from foreband.inference import OnnxBackend, Repository
from foreband.inference.decomposers import prepare
from foreband.stream.models.active import ActiveModels
from foreband.training.data.history import History
from foreband.training.recipes.assembly import assemble
from foreband.training.recipes.spec import merge, read_spec
from foreband.training.train import train
from tests.frames import history
from tests.shared import locked_folder

CASES = {path.stem: path for path in sorted(Path(__file__).with_name("cases").glob("*.toml"))}
TESTED = 100


class Trial:
    def __init__(self, name, case, frame=None, folder=None):
        """Fit the recipe, unless `folder` is a repository that already holds its model."""
        self.case = case
        module, _, signal = case["signal"].rpartition(":")
        make = getattr(import_module(f"tests.training.recipes.{module or 'signals'}"), signal)
        self.frame = (
            make(np.random.default_rng(0), case.get("rows", 700)) if frame is None else frame
        )
        self.settings = {"horizon": 2, "model": name} | case.get("settings", {})
        self.history = history(self.frame, **self.settings)
        self.test_from = int(self.frame.index[-TESTED].timestamp() * 1000)
        spec = merge(read_spec(name.partition(".")[0]), case.get("recipe", {}))
        if folder is None:
            self._scratch = tempfile.TemporaryDirectory()
            folder = self._scratch.name
        self.repository = Repository(folder)
        if self.repository.versions(name):
            self.model = self.repository.open(name, 1)
        else:
            earlier = History(self.history.table, self.history.settings, None, self.test_from)
            self.model = train(earlier, assemble(name, spec), self.repository)

    def replay(self, frame):
        """The test period, as the service would have run it."""
        with closing(OnnxBackend()) as backend:
            active = ActiveModels(self.history.settings, backend, self.model)
            return replay(history(frame, **self.settings), active, self.test_from)

    @functools.cached_property
    def run(self):
        return self.replay(self.frame)

    @functools.cached_property
    def inputs(self):
        """The core's inputs at the last few origins."""
        forecaster = self.history.forecaster()
        *_, last = map(forecaster.observe, self.history.batches())
        return {name: values[-9:] for name, values in last.inputs.items()}


def ask(backend, model, inputs):
    return backend.infer(model, inputs | prepare(model.manifest.prepare, inputs))


@functools.cache
def trial(name):
    with locked_folder(f"trial-{name}") as folder:
        return Trial(name, tomllib.loads(CASES[name].read_text()), folder=folder)
