"""The figures in docs/events.md: `python -m benchmarks.declared DATA_FOLDER [TASK ...]`.

Each real series is replayed through events at random times: undisturbed, with the event declared,
and with nothing said. Design on `--earlier`, which takes its times from the training period.
"""

import argparse
import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.robustness import fitted
from benchmarks.tasks import AGAINST_PEERS, OTHERS
from foreband.evaluation.replay.run import replay
from foreband.inference import OnnxBackend
from foreband.methods.scores import pinball
from foreband.schemas.events import read_event
from foreband.schemas.messages import to_datetime
from foreband.schemas.step import DAY, HOUR, milliseconds
from foreband.stream.models.active import ActiveModels
from foreband.training.data.history import History, as_milliseconds

WEEK, WARM_UP = 7 * DAY, 35 * DAY
TASKS = {name: (AGAINST_PEERS | OTHERS)[name] for name in ("victoria", "pjm", "households")}
TASKS |= {"solar": AGAINST_PEERS["solar"], "wind": OTHERS["wind"]}
TASKS |= {"price-germany": AGAINST_PEERS["price-germany"]}


def disturbed(own, other, start):
    """Yield each case's name, its end, its series' readings, the truth, and its event's fields."""

    def during(length):
        return (own.index >= start) & (own.index < start + length)

    for name, length in (("outage, 8 hours", 8 * HOUR), ("outage, a week", WEEK)):
        dead = own.mask(during(length), 0.0)
        yield name, start + length, {"a": dead}, dead, {"kind": "outage"}
    limit = float(f"{own[own.index < start].quantile(0.85):.3g}")  # as a person would state it
    if limit > 0:
        cut = own.mask(during(WEEK), own.clip(upper=limit))
        yield "limit, a week", start + WEEK, {"a": cut}, cut, {"kind": "outage", "value": limit}
    late = own.reindex(own.index - 6 * HOUR).set_axis(own.index)
    for name, length in (("wrong clock, a day", DAY), ("wrong clock, a week", WEEK)):
        yield name, start + length, {"a": own.mask(during(length), late)}, own, {"kind": "exclude"}
    if other is not None:
        both = {"a": own.mask(during(WEEK), own + other), "b": other.mask(during(WEEK), 0.0)}
        yield "transfer, a week", start + WEEK, both, both["a"], {"kind": "transfer", "other": "b"}
    renamed = {"b": own[own.index < start], "a": own[own.index >= start]}
    yield "rename", start, renamed, own, {"kind": "rename", "series": "b", "other": "a", "to": None}


def forecasts(table, settings, model, series, events, start):
    """Replay some series together, and return each one's times and quantiles from `start` on."""
    long = pd.concat(series, names=["series", "time"]).rename("value").reset_index()
    long = long.assign(time=pd.to_datetime(long["time"], unit="ms", utc=True))
    long = long.sort_values(["time", "series"], ignore_index=True)
    since = table.covariates["time"].between(long["time"].min(), long["time"].max())
    own = replace(table, readings=long, covariates=table.covariates[since], events=tuple(events))
    with closing(OnnxBackend()) as backend:
        history = History(own, settings)
        run = replay(history, ActiveModels(history.settings, backend, model), start)
    chosen = {name: run.series == row for row, name in enumerate(run.names)}
    return {name: (run.times[each], run.quantiles[each]) for name, each in chosen.items()}


def score(made, truth, settings, start, end):
    """The loss, and the readings inside and in all, of the forecasts issued in a period."""
    times, quantiles = (each[(made[0][:, 0] >= start) & (made[0][:, 0] < end)] for each in made)
    actual = truth.reindex(times[:, 1:].ravel()).to_numpy().reshape(times[:, 1:].shape)
    inside = (quantiles[..., 1] <= actual) & (actual <= quantiles[..., -2])
    counted = np.isfinite(actual) & ~(
        (actual == settings.min) & (quantiles[..., 4] == settings.min)
    )
    loss = np.nansum(pinball(quantiles, actual, np.array(settings.levels)))
    return loss, (inside & counted).sum(), counted.sum()


def cases(name, task, folder, models, count, earlier):
    table, settings, (train_from, test_from, test_to) = task.load(folder)
    model = fitted(table, settings, (train_from, test_from), models / name)
    wide = table.readings.assign(time=as_milliseconds(table.readings["time"]))
    wide = wide.pivot(index="time", columns="series", values="value")
    random, step = np.random.default_rng([earlier, *name.encode()]), milliseconds(table.step)
    period = (train_from + WARM_UP, test_from) if earlier else (test_from, test_to)
    for _ in range(count):
        start = int(random.integers(period[0], period[1] - 16 * DAY)) // step * step
        part = wide.loc[start - WARM_UP : start + 16 * DAY]
        own, other, *_ = [part[each] for each in random.permutation(part.columns)] + [None]
        made = list(disturbed(own, other, start))
        series, events = {"clean": own}, []
        for n, (_, end, readings, _, fields) in enumerate(made):
            for said in ("declared", "unsaid"):
                series |= {f"{said} {n} {key}": values for key, values in readings.items()}
            times = {"from": to_datetime(start).isoformat(), "to": to_datetime(end).isoformat()}
            event = {"series": "a"} | times | fields
            named = {
                key: f"declared {n} {event[key]}" for key in ("series", "other") if key in event
            }
            events.append(read_event(event | named))
        found = forecasts(table, settings, model, series, events, start - DAY)
        for n, (case, end, _, truth, _) in enumerate(made):
            row = {"task": name, "event": case}
            for prefix, key, span in (
                ("", f"declared {n} a", (end, end + WEEK)),
                ("unsaid ", f"unsaid {n} a", (end, end + WEEK)),
                ("clean ", "clean", (end, end + WEEK)),
                ("during ", f"declared {n} a", (start - DAY, end)),
                ("unsaid during ", f"unsaid {n} a", (start - DAY, end)),
            ):
                scores = score(found[key], own if key == "clean" else truth, settings, *span)
                row |= {
                    prefix + k: v for k, v in zip(("loss", "inside", "all"), scores, strict=True)
                }
            yield row


def summary(rows):
    """Each case counts alike, whatever the size of its series."""
    rows = rows[rows["clean loss"] > 0]
    sums = rows.sum(numeric_only=True)
    found = {"cases": len(rows)}
    for prefix in ("", "unsaid "):
        ratios = rows[f"{prefix}loss"] / rows["clean loss"]
        found[f"{prefix}loss ÷ clean"] = ratios.mean()
        found |= {} if prefix else {"worst": ratios.max()}
    for prefix in ("", "unsaid ", "clean ", "during ", "unsaid during "):
        found[f"{prefix}coverage"] = sums[f"{prefix}inside"] / max(sums[f"{prefix}all"], 1)
    during = rows["during loss"] / rows["unsaid during loss"]
    return pd.Series(found | {"during ÷ unsaid": during.mean()})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("tasks", nargs="*", metavar="TASK", help=", ".join(TASKS))
    parser.add_argument("--earlier", action="store_true", help="use the periods for design")
    parser.add_argument("--times", type=int, default=6, help="of each event in each task")
    parser.add_argument("--models", type=Path, help="keep the models here, and use them again")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        options = given.folder, given.models or Path(scratch), given.times, given.earlier
        names = given.tasks or TASKS
        rows = pd.DataFrame([row for name in names for row in cases(name, TASKS[name], *options)])
    for keys in (["event", "task"], ["event"]):
        print(
            rows.groupby(keys).apply(summary, include_groups=False).round(3).to_string(), end="\n\n"
        )


if __name__ == "__main__":
    main()
