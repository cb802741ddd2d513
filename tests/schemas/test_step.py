import pytest

from foreband.schemas.errors import SettingsError
from foreband.schemas.step import DAY, HOUR, Step, milliseconds


@pytest.mark.parametrize(
    ("written", "text", "iso"),
    [
        ("30s", "30s", "PT30S"),
        (" 15 MIN ", "15min", "PT15M"),
        ("60min", "1h", "PT1H"),
        ("24h", "1d", "P1D"),
        ("1w", "7d", "P7D"),
        ("1bd", "1bd", "P1D"),
        ("3mo", "3mo", "P3M"),
    ],
)
def test_each_step_has_one_spelling(written, text, iso):
    step = Step.parse(written)
    assert (str(step), step.iso) == (text, iso)
    assert Step.parse(text) == step


@pytest.mark.parametrize("text", ["", "h", "15", "1m", "0h", "-1h", "1.5h", "2bd"])
def test_a_bad_step_is_quoted_with_a_remedy(text):
    with pytest.raises(SettingsError, match=f"^'{text}'.*; write"):
        Step.parse(text)


def test_durations_may_be_zero():
    assert [milliseconds(text) for text in ("0s", "36h", "1w")] == [0, 36 * HOUR, 7 * DAY]
