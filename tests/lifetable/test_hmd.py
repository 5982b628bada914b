"""Files in the format of the Human Mortality Database. The sample's rates are invented."""

import io
import random
import re
import warnings
from pathlib import Path

import pytest

from smsurv import LifeTable

PATH = Path(__file__).parents[1] / "data" / "excess_hmd.txt"
TEXT = PATH.read_text()
LINES = TEXT.splitlines()


def read(content, **arguments):
    content = content.encode() if isinstance(content, str) else content
    return LifeTable.read_hmd(io.BytesIO(content), **arguments).to_frame()


def separated(separator):
    return "\n".join(separator.join(line.split()) for line in LINES[2:])


def test_a_file_as_downloaded():
    rates = LifeTable.read_hmd(PATH).to_frame().set_index(["sex", "age", "year"])["rate"]
    assert len(rates) == 3 * 7 * 2
    assert rates["female", 104, 2000] == 0.5
    assert rates["female", 110, 2001] == 0.677404
    assert rates["male", 110, 2000] == rates["male", 108, 2000] == 1.062391


@pytest.mark.parametrize(
    "content",
    [
        b"\xef\xbb\xbf" + TEXT.replace("\n", "\r\n\r\n").encode(),
        TEXT.replace("\n", "\r"),
        TEXT.encode("utf-16"),
        TEXT.replace("Examplia", "Exempli\xe9").encode("cp1252"),
        separated(",") + "\n,,,,\n",
        separated("\t"),
        re.sub(r"(\d)\.", r"\1,", separated(";")),
        "\n".join([*LINES[:3], *LINES[:2:-1]]),
    ],
    ids=["windows", "mac", "utf-16", "cp1252", "csv", "tabs", "decimal commas", "reversed"],
)
def test_a_file_saved_again_reads_alike(content):
    assert read(content).equals(read(TEXT))


def test_a_life_table_of_one_sex_in_bands():
    text = "Year Age mx qx\n2000-2004 0 0.004 0.1\n2000-2004 1-4 0.0002 0.1\n"
    assert read(text).to_numpy().tolist() == [[0, 2000, 0.004], [1, 2000, 0.0002]]


def test_a_missing_year_is_refused_or_left_out():
    text = TEXT + "".join(f"2002 {age} . . .\n" for age in range(104, 111))
    with pytest.raises(ValueError, match="holes.*year 2002"):
        read(text)
    assert read(text, years=(2000, 2001)).equals(read(TEXT))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not a Human Mortality Database file"),
        (LINES[2], "no rows"),
        (TEXT.replace("Death rates", "Deaths"), "does not hold period death rates"),
        (TEXT.replace("period", "cohort"), "does not hold period death rates"),
        (TEXT.replace("0.500000", "0.5x"), "line 4, '0.5x'"),
        (TEXT.replace("0.500000", ""), "Line 4 has 4 entries"),
        ("\n".join(LINES[:-2]), "holes"),
        ("Year Age mx\n2000 0 0.01\n2000 40 0.02\n2000 60 .\n", "holes.*age 60"),
    ],
)
def test_a_faulty_file_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_mangled_file_reads_or_gets_a_message():
    rng, accepted = random.Random(0), 0
    pieces = [b"", b"\0", b"\xff\xfe", b"\n", b'"', b",", b".", b"-", b"+", b"9", b"e999", b" Age "]
    for _ in range(300):
        content = bytearray(rng.choice([TEXT, separated(",")]).encode())
        for _ in range(rng.randint(1, 3)):
            place = rng.randrange(len(content))
            content[place : place + rng.choice([0, 1, 1, 5, 300])] = rng.choice(pieces)
        try:
            with warnings.catch_warnings(action="ignore"):
                rates = read(bytes(content))["rate"]
        except ValueError as error:
            assert re.search("[Ll]ine|life table|file|die within", str(error)), bytes(content)
        else:
            accepted += 1
            assert rates.between(0, 20).all()
    assert 0 < accepted < 300
