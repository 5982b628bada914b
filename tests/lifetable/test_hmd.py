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


def one_sex(title, rate):
    return f"{title}\n\nYear Age mx qx\n2000 80 {rate} 0.1\n2000 81+ 0.2 1.0\n"


FEMALES = one_sex("Examplia, Life tables (period 1x1), Females\tLast modified: 2024", 0.04)
MALES = one_sex("Examplia, Life tables (period 1x1), Males\tLast modified: 2024", 0.06)


def rates_at_80(paths):
    cells = LifeTable.read_hmd(paths).to_frame().query("age == 80")
    return dict(zip(cells["sex"], cells["rate"], strict=True))


def test_two_files_take_their_sex_from_their_titles():
    assert rates_at_80([io.StringIO(MALES), io.StringIO(FEMALES)]) == {"female": 0.04, "male": 0.06}


def test_two_files_take_their_sex_from_their_names_or_from_a_dict(tmp_path):
    males = tmp_path / "XMP.mltper_1x1.txt"
    females = tmp_path / "XMP.fltper_1x1.txt"
    males.write_text(one_sex("", 0.06))
    females.write_text(one_sex("", 0.04))
    assert rates_at_80((males, str(females))) == {"female": 0.04, "male": 0.06}
    assert rates_at_80({1: males, 2: females}) == {1: 0.06, 2: 0.04}


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (FEMALES, "each be of another sex"),
        (one_sex("", 0.06), "which is which"),
        (MALES.replace("Examplia", "Otheria"), "one population"),
        (TEXT, "one sex each"),
    ],
)
def test_files_that_are_no_pair_are_refused(second, message):
    with pytest.raises(ValueError, match=message):
        LifeTable.read_hmd([io.StringIO(FEMALES), io.StringIO(second)])


def test_swapped_files_are_refused():
    with pytest.raises(ValueError, match="given for 'male' says that it is for 'female'"):
        LifeTable.read_hmd({"male": io.StringIO(FEMALES), "female": io.StringIO(MALES)})


def test_a_second_file_in_place_of_the_years_is_shown_the_list():
    with pytest.raises(ValueError, match=r"read_hmd\(\[females, males\]\)"):
        LifeTable.read_hmd(PATH, PATH)
