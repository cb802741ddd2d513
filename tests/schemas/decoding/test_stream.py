import json
import tracemalloc

import pytest

from foreband.schemas.decoding.stream import Records
from foreband.schemas.errors import RecordError

OBJECTS = [
    {"series": 'a "b" ]}, [{\\', "value": 1},
    {"series": "变电站 😀\u0a0a", "covariates": {"x": [1, {"y": 2}]}},
    {},
]
LINES = "".join(json.dumps(each, ensure_ascii=False) + "\r\n" for each in OBJECTS)
FORMS = {
    "lines": LINES,
    "array": json.dumps(OBJECTS),
    "indented array": "  " + json.dumps(OBJECTS, indent=2, ensure_ascii=False) + "\n",
    "an array a line": "".join(json.dumps([each]) + "\n" for each in OBJECTS) + "[]",
    "array, then lines": json.dumps(OBJECTS[:1]) + "\n" + LINES.partition("\n")[2],
}


def cut(content, size, longest=200):
    records = Records(longest)
    chunks = [content[at : at + size] for at in range(0, len(content), size)]
    return [record for chunk in (*chunks, b"") for record in records.take(chunk)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("form", FORMS)
def test_records_are_the_same_however_they_come(form, encoding):
    for size in (1, 3, 7, 10_000):
        assert [*map(json.loads, cut(FORMS[form].encode(encoding), size))] == OBJECTS


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"[INFO] ready\n[1, 2\n{}", [b"[INFO] ready", b"[1, 2", b"{}"]),
        (b"\xef\xbb\xbf[{}]", [b"{}"]),
        (b'[{}, 7, "x", null, [1], {}]', [b"{}", b"7", b'"x"', b"null", b"[1]", b"{}"]),
        (b'[{"a": 1, {"b": 2}]', [b'{"a": 1, ', b'{"b": 2}']),
        (b'[{"a": "cut\n{"b": 2}]', [b'{"a": "cut\n', b'{"b": 2}']),
        (b'[{}, {"a"', [b"{}", b'{"a"']),
        (b"[", [b"["]),
        (b"\0\0\0\0\x07{}\n", [b"\0\0\0\0\x07{}"]),
    ],
)
def test_damage_spoils_only_its_own_record(content, expected):
    assert cut(content, 1) == cut(content, 100) == expected


def test_an_array_that_is_not_closed_is_reported():
    whole, error = cut(b"[{},\n", 2)
    assert whole == b"{}"
    assert isinstance(error, RecordError)


def test_broken_utf16_stays_invalid():
    broken, whole = cut("a\ud800b\nc".encode("utf-16", "surrogatepass"), 3)
    assert whole == b"c"
    with pytest.raises(UnicodeDecodeError):
        broken.decode()


def test_a_huge_element_is_not_held():
    records, filler = Records(1000), b"x" * 65_536
    tracemalloc.start()
    records.take(b'[{"a": "')
    assert not any(records.take(filler) for _ in range(200))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    long, following = records.take(b'"}, {}]')
    assert (len(long), following) == (1002, b"{}")
    assert peak < 500_000
