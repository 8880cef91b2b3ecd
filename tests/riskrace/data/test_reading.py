import csv
import gzip
import io
import math
import struct
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from riskrace import InputError
from riskrace.data import read_table
from riskrace.data.table import load_table

CLEAN = pd.DataFrame(
    {
        "time": [0.5, 1234.25, 3.125, 12.0],
        "event": [1, 0, 2, 0],
        "région": ["Zürich", "Orléans, est", None, "None"],
        "tumour size.mm": [6.76, np.nan, -0.65, 0.0],
    }
)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
EUROPEAN = CLEAN.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")
TABS = CLEAN.to_csv(index=False, sep="\t", lineterminator="\n")
HEADER, *ROWS = TEXT.splitlines()


@pytest.fixture
def read(tmp_path):
    def read(content, name="cohort.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / name)

    return read


def assert_clean(frame, expected=CLEAN):
    assert list(frame.columns) == list(expected.columns)
    assert (
        frame.astype(object).fillna("?").values.tolist()
        == expected.astype(object).fillna("?").values.tolist()
    )


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append([None if cell != cell else cell for cell in row])
    book.save(file := io.BytesIO())
    return file.getvalue()


SHEET = [list(CLEAN.columns), *CLEAN.values.tolist()]
FORMS = {
    "plain": TEXT,
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TABS.encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "windows-1252": EUROPEAN.encode("cp1252"),
    "semicolons and decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234,25", "1.234,25"),
    "thousands spaces": EUROPEAN.replace("1234,25", "1\u202f234,25"),
    "thousands commas": TEXT.replace("1234.25", '"1,234.25"'),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "typographic minus": TEXT.replace("-", "−"),
    "pipes": CLEAN.to_csv(index=False, sep="|"),
    "spaces": CLEAN.to_csv(index=False, sep=" ", na_rep="NA"),
    "all quoted": CLEAN.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "old mac line ends": TEXT.replace("\n", "\r"),
    "declared separator": "sep=;\r\n" + EUROPEAN,
    "title": "Cohort, 2024; final\n\n" + TEXT,
    "title as a spreadsheet saves it": "Étude;;;\r\nRows;4;;\r\n;;;\r\n" + EUROPEAN,
    "title in utf-16": ("Étude\n" + TABS).encode("utf-16"),
    "comments": f"# made by a, b, c, d\n{TEXT}# end\n",
    "blank rows": "\n".join(["", HEADER, "", ROWS[0], "  ", ROWS[1], ",,,", *ROWS[2:], "", ",,,"]),
    "padded cells": TABS.replace("\t", " \t\u00a0"),
    "padded quotes": TEXT.replace(',"', ', "'),
    "separator after every line": TEXT.replace("\n", ",\n"),
    "separator after the rows only": HEADER + "\n" + "".join(f"{row},\n" for row in ROWS),
    "separator after the header only": HEADER + ",\n" + "\n".join(ROWS),
    "dos end of file": TEXT + "\x1a",
    "gzip": gzip.compress(EUROPEAN.encode("utf-16")),
    "parquet": CLEAN.to_parquet(),
    "parquet in float32": CLEAN.astype({"tumour size.mm": "float32"}).to_parquet(),
    "gzipped parquet": gzip.compress(CLEAN.to_parquet()),
    "xlsx": workbook(data=SHEET),
    "xlsx with a title and margins": workbook(data=[["Cohort"], [], *([None, *row] for row in SHEET)]),
    "xlsx after a cover sheet": workbook(notes=[["About"], ["Year", 2024]], data=SHEET),
    "xlsx with numbers typed as text": workbook(data=[SHEET[0], ["0,5", " 1", "Zürich", "6,76"], *SHEET[2:]]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_table(read, form):
    assert_clean(read(FORMS[form]))


def test_what_was_assumed_or_skipped_is_noticed(read, noticed):
    read(TEXT)
    assert not noticed()
    for form in ("windows-1252", "title", "blank rows", "comments", "xlsx after a cover sheet"):
        read(FORMS[form])
    codes = {"legacy_encoding", "title_skipped", "blank_rows", "comments_skipped", "sheet_chosen"}
    assert {notice.code for notice in noticed()} == codes
    assert noticed("blank_rows")[0].count == 2


def test_a_legacy_byte_far_beyond_the_sample_is_found(read):
    frame = read(b"time,town\n" + b"1.5,Bern\n" * 40_000 + "2,Zürich\n".encode("cp1252"))
    assert frame["town"].iloc[-1] == "Zürich"


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp1251", ["Москва", "Нижний Новгород", "Екатеринбург"]),
        ("cp1250", ["Plzeň", "České Budějovice", "Žďár nad Sázavou"]),
        ("gbk", ["北京市", "上海市", "广州市"]),
        ("shift_jis", ["東京都", "大阪府", "さいたま市"]),
    ],
)
def test_labels_in_any_script_keep_their_letters(read, encoding, towns):
    text = "time,event,town\n" + "".join(f"{row}.5,1,{town}\n" for row, town in enumerate(towns * 10))
    assert list(read(text.encode(encoding))["town"][:3]) == towns


def test_a_wrong_guess_can_be_overruled(tmp_path):
    (path := tmp_path / "a.csv").write_bytes("time,event,town\n1,1,Þ\n2,0,ß\n".encode("cp437", "replace"))
    assert load_table({"path": path, "encoding": "cp437"}).X["town"][1] == "ß"
    with pytest.raises(InputError, match="data.encoding=latin99 is not known"):
        read_table(path, "latin99")
    with pytest.raises(InputError, match="cannot be decoded.*data.encoding"):
        read_table(path, "utf-8")


def test_stata_gives_value_labels_and_short_floats(read):
    table = pd.DataFrame({"time": np.float32([6.76, 2]), "event": np.int8([0, 1]), "town": ["Zürich", ""]})
    for version in (114, 118):
        labels = {"event": {0: "alive", 1: "dead"}}
        table.to_stata(file := io.BytesIO(), write_index=False, version=version, value_labels=labels)
        expected = pd.DataFrame({"time": [6.76, 2], "event": ["alive", "dead"], "town": ["Zürich", None]})
        assert_clean(read(file.getvalue(), "a.dta"), expected)


def sas_transport(rows):
    """A version 5 transport file with a number TIME and a text TOWN, after SAS's technical note TS-140."""

    def header(kind, digits="0" * 30):
        return f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{digits}  ".encode()

    def ibm(value):
        if not value:
            return b"." + bytes(7) if value is None else bytes(8)
        power = math.floor(math.log(value, 16)) + 1
        return bytes([64 + power]) + int(value / 16**power * 2**56).to_bytes(7, "big")

    def cards(content):
        return content + b" " * (-len(content) % 80)

    date = b"01JAN24:00:00:00"
    stamp = b"9.4     Linux   " + b" " * 24 + date + cards(date)
    names = [
        struct.pack(">hhhh8s56sl", kind, 0, size, kind, name.ljust(8), b" " * 56, 8 * (kind - 1)).ljust(
            140, b"\0"
        )
        for kind, size, name in [(1, 8, b"TIME"), (2, 80, b"TOWN")]
    ]
    return b"".join(
        [
            header("LIBRARY") + b"SAS     SAS     SASLIB  " + stamp,
            header("MEMBER", "000000000000000001600000000140") + header("DSCRPTR"),
            b"SAS     COHORT  SASDATA " + stamp,
            header("NAMESTR", "0000000002" + "0" * 20) + cards(b"".join(names)) + header("OBS"),
            cards(b"".join(ibm(time) + town.encode("cp1252").ljust(80) for time, town in rows)),
        ]
    )


def test_sas_transport_keeps_zero_missing_cells_and_accents(read):
    frame = read(sas_transport([(1.5, "Zürich"), (0, ""), (None, "Bern")]), "a.xpt")
    assert_clean(frame, pd.DataFrame({"TIME": [1.5, 0, None], "TOWN": ["Zürich", None, "Bern"]}))


def test_parquet_keeps_a_named_index_and_reads_a_folder(read, tmp_path):
    assert_clean(read(CLEAN.set_index("time").to_parquet())[CLEAN.columns])
    (folder := tmp_path / "parts").mkdir()
    CLEAN[:2].to_parquet(folder / "0.parquet", index=False)
    CLEAN[2:].to_parquet(folder / "1.parquet", index=False)
    assert_clean(read_table(folder))


def test_a_path_may_hold_spaces_brackets_and_accents(read):
    name = unicodedata.normalize("NFC", "étude [final] (2).CSV")
    assert read(TEXT, name).attrs["source"] == name


@pytest.mark.parametrize("word", ["NA", "N/A", "NaN", ".", "NULL", "", " n/a "])
def test_missing_words(read, word):
    frame = read(f"a,b\n1.5,x\n{word},None\n2,{word}\n")
    assert_clean(frame, pd.DataFrame({"a": [1.5, None, 2], "b": ["x", "None", None]}))


def test_a_row_of_missing_words_is_still_a_row(read):
    assert len(read("a,b\n1,2\nNA,NA\n3,4\n")) == 3
    assert_clean(read("age\n1,5\n\n3,25\n\n\n"), pd.DataFrame({"age": [1.5, None, 3.25]}))


def test_codes_keep_their_digits(read):
    frame = read("id,long,x\n007,12345678901234567891,1\n070,12345678901234567892,2\n")
    assert frame["id"].tolist() == ["007", "070"] and frame["long"].is_unique


@pytest.mark.parametrize(
    "content, names",
    [
        ('"time","event"\n"1",2.5,1\n"2",3,0\n', ["Unnamed: 0", "time", "event"]),
        (",time,event\n0,2.5,1\n1,3,0\n", ["Unnamed: 0", "time", "event"]),
        ("time,1001,1002,1003\n2.5,1,2,3\n3,4,5,6\n", ["time", "1001", "1002", "1003"]),
        ("Title\nsex,ulcer\nmale,no\nfemale,yes\n", ["sex", "ulcer"]),
        ('"time\n(years)",event\n1,0\n2,1\n', ["time (years)", "event"]),
        ("time,note\n1,a;b\n2,c;d\n", ["time", "note"]),
        ("time, years;event\n1,5;1\n2,5;0\n", ["time, years", "event"]),
        ("tumour stage\nstage 1\nstage 2\n", ["tumour stage"]),
        ("tumour size\n1.5\n2\n", ["tumour size"]),
        ("a,b,a\n1,2,1\n3,4,3\n", ["a", "b"]),
    ],
)
def test_headers(read, content, names):
    frame = read(content)
    assert (list(frame.columns), len(frame)) == (names, 2)


def test_a_doubtful_number_follows_the_other_columns_with_a_notice(read, noticed):
    assert read('a,b\n"1,234",0.5\n900,1\n')["a"].tolist() == [1234, 900]
    assert read("a;b\n1,234;0,5\n900;1\n")["a"].tolist() == [1.234, 900]
    assert read("a;b\n1.234;0,5\n900;1\n")["a"].tolist() == [1234, 900]
    assert read("a;b\n1.234;0.5\n900;1\n")["a"].tolist() == [1.234, 900]
    assert len(noticed("ambiguous_number")) == 3


def zipped(name):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(name, TEXT)
    return file.getvalue()


REFUSED = {
    "is empty": "\n \n",
    "no rows": "time,event\n",
    "no header": "1.5,1\n2,0\n",
    "line 4 has 2 cells where the header has 3": "a,b,c\n1,2,3\n\n4,5\n6,7,8\n",
    "line 3 has 4 cells": "a,b,c\n1,2,3\n4,5,5,6\n6,7,8\n7,8,9\n",
    "line 3 has a quote that is not closed": 'a,b\n1,x\n2,"y\n3,z\n4,z\n',
    "two columns with one name.*'Age'.*'age'": "Age, age\n1,2\n",
    "units": "time,age\nyears,years\n1,2\n3,4\n",
    "not text": bytes(range(256)) * 4,
    "JSON": '[{"time": 1}]',
    "old or password-protected Excel": b"\xd0\xcf\x11\xe0" + bytes(100),
    "zip file but no xlsx": zipped("a.csv"),
    "formula in cell B3": workbook(data=[["a", "b"], [1, 2], [3, "=A3*2"]]),
    "Parquet: it may be cut short": FORMS["parquet"][:-20],
    "xlsx: it may be cut short": FORMS["xlsx"][:-200],
    "cut short": FORMS["gzip"][:-12],
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_file_and_the_fault(read, message):
    with pytest.raises(InputError, match=f"cohort.csv.*{message}"):
        read(REFUSED[message])


def test_a_wrong_path_is_refused(read, tmp_path):
    read(TEXT)
    with pytest.raises(InputError, match="no file .*cohorts.csv. Did you mean 'cohort.csv'"):
        read_table(tmp_path / "cohorts.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_table(tmp_path)
