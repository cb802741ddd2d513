"""The `foreband` command."""

import io
import os
import sys
from typing import Annotated

import typer

from foreband.cli import backtest, explain, files, forecast, models, service, topics, training
from foreband.cli.analyze import analyze
from foreband.cli.archive import archive
from foreband.cli.event import event
from foreband.cli.flags import with_flags
from foreband.cli.load import load
from foreband.cli.mqtt import mqtt
from foreband.cli.score import score
from foreband.cli.weather import weather
from foreband.schemas.errors import ForebandError

app = typer.Typer(
    help="Streaming forecasts with calibrated intervals. Start with `foreband demo`.",
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        print(f"foreband {version('foreband')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    pass


for command in (
    service.demo,
    forecast.forecast,
    backtest.backtest,
    score,
    training.train,
    explain.explain,
    files.inspect,
    service.serve,
    service.pipe,
    service.stack,
    service.compile,
    load,
    event,
    topics.replay,
    topics.tail,
    weather,
    archive,
    mqtt,
    models.retrainer,
):
    app.command()(with_flags(command))
app.add_typer(analyze, name="analyze")
app.add_typer(models.models, name="models")

_EXTRAS = {
    "mqtt": ("paho",),
    "report": ("plotly",),
    "sql": ("psycopg",),
    "train": ("joblib", "lightgbm", "onnx", "pmdarima", "sklearn", "statsmodels", "torch"),
    "papers": ("lassonet", "networkx", "shap", "talib", "xgboost"),
}


def main() -> None:
    """Run the command line, and end with one line on stderr for an error that a user can mend."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="foreband")
    except ForebandError as error:
        sys.exit(f"error: {error}")
    except ModuleNotFoundError as error:
        for extra, modules in _EXTRAS.items():
            if (error.name or "").partition(".")[0] in modules:
                sys.exit(f'error: this needs {error.name}; run pip install ".[{extra}]" in a clone')
        raise
    except BrokenPipeError:
        # The reader has had enough. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
