import gzip
import re
from pathlib import Path

import numpy as np
import pytest

from dicali.files.csv.table import CSVTable

CLEAN = (
    "time,place,tas,note\n2001-01-05,Québec,1.5,x\n2001-02-13,Amos,-20.25,\n2001-12-31,Amos,,y\n"
)


def dates(pattern):
    return re.sub(r"(\d{4})-(\d\d)-(\d\d)", pattern, CLEAN)


VARIANTS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("-20.25", '"-20,25"'),
    "tabs and CRLF": CLEAN.replace(",", "\t").replace("\n", "\r\n"),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "title": "Daily tas, by place\n\ntas,,,\n" + CLEAN,
    "comments": "# tas at two places\n" + CLEAN + "# end\n",
    "empty rows": CLEAN.replace("x\n", "x\n\n,,,\n") + "\n",
    "headers": CLEAN.replace("time,place,tas", " Date , PLACE,Tas (°C)"),
    "missing and minus": CLEAN.replace(",,y", ",NA,y").replace("-20", "−20"),
    "day first": dates(r"\3/\2/\1"),
    "month first": dates(r"\2/\3/\1 12:00 AM"),
    "dots": dates(r"\3.\2.\1"),
    "compact": dates(r"\1\2\3"),
    "time stamps": dates(r"\1-\2-\3T00:00:00Z"),
    "month names": CLEAN.replace("2001-01-05", "5 Jan 2001").replace(
        "2001-02-13", '"February 13, 2001"'
    ),
}


def table_of(content, **dialect):
    Path("t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return CSVTable("t.csv", "tas", **dialect)


@pytest.mark.filterwarnings("ignore:.*cp1252")
@pytest.mark.parametrize("name", VARIANTS)
def test_as_people_save_it(name):
    table = table_of(VARIANTS[name])
    np.testing.assert_array_equal(table.numbers("tas"), [1.5, -20.25, np.nan])
    assert table.labels("place").tolist() == ["Québec", "Amos", "Amos"]
    assert table.dates("time").astype("M8[D]").astype(str).tolist() == [
        "2001-01-05",
        "2001-02-13",
        "2001-12-31",
    ]


@pytest.mark.filterwarnings("ignore:.*cp1252")
@pytest.mark.parametrize("name", sorted(set(VARIANTS) - {"gzip", "missing and minus"}))
def test_only_the_column_changes_on_the_way_back(name):
    table = table_of(VARIANTS[name])
    table.write(Path("out.csv"), {"tas": table.numbers("tas")})
    assert Path("out.csv").read_bytes() == Path("t.csv").read_bytes()


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('tas\n"1,234.5"\n"2,000"\n', [1234.5, 2000]),
        ("id;tas\n1;1.234,5\n2;2.000\n", [1234.5, 2000]),
        ("id;tas\n1;1,234\n2;2,000\n", [1.234, 2]),
        ("id,tas\n1,1.234\n2,2.000\n", [1.234, 2]),
        ("tas\n1,5\n2,25\n", [1.5, 2.25]),
        ("id  tas\n1   1 234\n".replace("1 234", "1e3"), [1000]),
    ],
)
def test_marks(content, expected):
    assert table_of(content).numbers("tas").tolist() == expected


def test_a_doubt_is_named_and_an_option_settles_it():
    content = "time\ttas\n01/02/2001\t1,234\n"
    with pytest.raises(ValueError, match="line 2.*'1,234'.*--decimal"):
        table_of(content).numbers("tas")
    with pytest.raises(ValueError, match="line 2.*day first or month first"):
        table_of(content).dates("time")
    table = table_of(content, decimal=".", date_format="%d/%m/%Y")
    assert table.numbers("tas")[0] == 1234 and table.dates("time")[0] == np.datetime64("2001-02-01")


def test_a_full_row_taken_for_a_comment_is_reported():
    with pytest.warns(UserWarning, match="1 full row.*line 3"):
        assert table_of("id,tas\n6,1.5\n#7,2.5\n").numbers("tas").tolist() == [1.5]


def test_a_360_day_calendar():
    assert table_of("time,tas\n2001-02-30,1\n").dates("time")[0].day == 30


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time,tas\n", "no rows"),
        (CLEAN.replace("tas", "temp"), "no column 'tas'. Its columns are: time, place, temp, note"),
        (CLEAN.replace("note", "tas"), "2 columns named"),
        (CLEAN.replace("1.5", "warm"), "line 2.*'warm' is not a number"),
        (CLEAN.replace("1.5", "1,5"), "line 2, has 5 fields"),
        (CLEAN.replace("1.5", '"1,5"'), "line 2.*decimal mark"),
        (CLEAN[:-9], "truncated"),
        (CLEAN.replace(",x", ',"x'), "unclosed quote"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "truncated"),
        (b"PK\x03\x04", "spreadsheet"),
    ],
)
def test_faults(content, message):
    with pytest.raises(ValueError, match=message):
        table_of(content).numbers("tas")
