"""The same table, saved in many ways, reads the same; what is ambiguous or broken names its cause."""

import bz2
import csv
import gzip
import io
import lzma

import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

from pmm_petsc.readers import ReadOptions, read_dataset

pytest.importorskip("pandas")
pytest.importorskip("sklearn")

NAMES = ["Größe", "net rate", "price"]
VALUES = np.array([[1.5, -0.25, 1200.5], [2.0, 0.125, 30.0], [-4.75, 0.5, 7.0]])
HEADER = "Größe,net rate,price"
BODY = "1.5,-0.25,1200.5\n2,0.125,30\n-4.75,0.5,7\n"
PLAIN = f"{HEADER}\n{BODY}"
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")


def prefixed(name, cells):
    return "".join(f"{cell},{line}\n" for cell, line in zip([name, *cells], PLAIN.splitlines(), strict=True))


@pytest.fixture
def read(tmp_path):
    def read(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_dataset(tmp_path / name, ReadOptions(**options))

    return read


SAME_TABLE = {
    "plain": PLAIN,
    **{
        encoding: PLAIN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no last line end": PLAIN.rstrip(),
    "gzip": gzip.compress(PLAIN.encode()),
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", " | "),
    "semicolons": PLAIN.replace(",", ";"),
    "padding": PLAIN.replace(",", ",\t"),
    "spaces": 'Größe  "net rate" price\n' + BODY.replace(",", "   "),
    "spaces and decimal commas": 'Größe "net rate" price\n' + BODY.replace(",", " ").replace(".", ","),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": f'{HEADER}\n"1,5","-0,25","1200,5"\n2,"0,125",30\n"-4,75","0,5",7\n',
    "thousands": PLAIN.replace("1200.5", '"1,200.5"'),
    "European thousands": EUROPEAN.replace("1200,5", "1.200,5"),
    "spaced thousands": EUROPEAN.replace("1200,5", "1\u202f200,5 €"),
    "percent": PLAIN.replace("0.125", "12.5%"),
    "accounting": PLAIN.replace("-4.75", "($4.75)"),
    "typographic minus": PLAIN.replace("-", "\u2212"),
    "separator hint": "sep=;\n" + EUROPEAN,
    "title": "Sales, 2024\n\n" + PLAIN,
    "padded title": "Sales in 2024;;\n;;\n" + EUROPEAN,
    "title that is a year": "2024\n" + PLAIN,
    "title with a number": "Year,2024\n" + PLAIN,
    "units": f"{HEADER}\nm,%,EUR\n{BODY}",
    "empty rows": "\n" + PLAIN.replace("\n", "\n\n,,\n  \n"),
    "empty columns": "".join(f",{line},,\n" for line in PLAIN.splitlines()),
    "comments": "# made today\n# " + PLAIN.replace("30\n", "30\n# a remark\n"),
    "footer": PLAIN + "\nSource: the survey\n",
    "wrapped name": PLAIN.replace("net rate", '"net\nrate"'),
    "pandas index": prefixed("", "012"),
    "R row names": prefixed("", ['"1"', '"2"', '"3"'])[1:],
    "ISO dates": prefixed("week", ["2024-01-05", "2024-01-12", "2024-01-19 10:30:00"]),
    "dotted dates": prefixed("Tag", ["5.1.2024", "12.01.2024", "19.01.24"]),
    "slashed dates": prefixed("week", ["1/5/2024", "1/12/2024", "1/19/2024"]),
    "named months": prefixed("week", ["5-Jan-24", '"January 12, 2024"', "Jan-24"]),
    "serial dates": prefixed("Date", ["45296", "45303", "45310"]),
    "compact dates": prefixed("week", ["20240105", "20240112", "20240119"]),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_form_of_a_table_reads_the_same(read, form):
    dataset = read(SAME_TABLE[form])
    assert [*dataset.names, dataset.target] == NAMES
    np.testing.assert_array_equal(np.column_stack([dataset.X, dataset.y]), VALUES)


@pytest.mark.parametrize(
    "form, note",
    [
        ("cp1252", "--encoding"),
        ("title", "skipped line 1"),
        ("footer", "skipped line 6"),
        ("ISO dates", "left out column 'week'"),
        ("plain", "took column 'price' as the target"),
    ],
)
def test_what_is_assumed_or_left_out_is_noted(read, form, note):
    assert note in " ".join(read(SAME_TABLE[form]).notes)


def test_a_header_of_numbers_is_noted_as_data(read):
    assert "no header, so line 1 is data" in read("2022,2023,2024\n" + BODY).notes[0]


REFUSED = {
    "": "empty",
    HEADER: "no rows of numbers",
    PLAIN.replace("0.125", ""): "line 3, column 'net rate' has no value",
    PLAIN.replace("2,0.125", "#N/A,0.125"): "line 3, column 'Größe' has no value",
    PLAIN.replace("-0.25", "n.a."): "line 2, column 'net rate' holds 'n.a.'",
    PLAIN.replace("1.5,-0.25", "NA,NA"): "line 2, column 'Größe' has no value",
    PLAIN.replace("30", "inf"): "line 3, column 'price' .* not a finite number",
    PLAIN.replace("30", "1e999"): "line 3, column 'price' .* not a finite number",
    PLAIN.replace(",30", ""): "line 3, column 'price' has no value",
    PLAIN.replace(",30", ",30,1"): "line 3 has more cells",
    PLAIN + "1,2,3\n" * 300 + "1," * 40: "line 305 has 41 cells",
    PLAIN.replace(",30", ',"30'): "quote opens on line 3",
    PLAIN.replace(".", ","): "decimal commas without quotes",
    PLAIN + PLAIN: "line 5, column 'Größe' holds 'Größe'",
    EUROPEAN.replace("0,5", "0.5", 2): "decimal mark elsewhere",
    "a;b\n1.234;5\n2.500;6\n": "'1.234' may set off decimals or thousands",
    'a,b\n"1,234",5\n7,6\n': "'1,234' may set off decimals or thousands",
    "0,1,2\n" + BODY: "--header 1 or --header 0",
    "Date,7203,6758\n2024-01-05,1,2\n2024-01-12,3,4\n": "--header 1",
    prefixed("town", "ABC"): "column 'town' holds text .* --ignore",
    prefixed("week", ["2024-01-05", "2024-01-12", "Total"]): "line 4 .* summary row",
    "PK\x03\x04": "workbook",
    "a,b\n1,\x002\n3,4": "not a text file",
}


@pytest.mark.parametrize("content", REFUSED, ids=REFUSED.values())
def test_a_broken_or_ambiguous_table_names_the_cause(read, content):
    with pytest.raises(ValueError, match="table.csv: .*" + REFUSED[content]):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    assert read("a;b\n1.234;5\n", decimal=",").X[0, 0] == 1234
    assert read("a;b\n1.234;5\n", decimal=".").X[0, 0] == 1.234
    assert len(read("0,1,2\n" + BODY, header=0).X) == 4
    assert len(read("0,1,2\n" + BODY, header=1).X) == 3
    assert read("Łódź,b\n1,2\n".encode("cp1250"), encoding="cp1250").names == ["Łódź"]
    assert read("a:b\n1:2\n", separator=":").y == [2]


def test_columns_go_by_name_or_number(read):
    dataset = read(prefixed("town", "ABC"), target="NET RATE", ignore=["1"])
    assert dataset.names == ["Größe", "price"]
    np.testing.assert_array_equal(dataset.y, VALUES[:, 1])
    np.testing.assert_array_equal(read(BODY, target="1").y, VALUES[:, 0])
    np.testing.assert_array_equal(read(PLAIN.replace("Größe", "Label")).y, VALUES[:, 0])
    np.testing.assert_array_equal(read(PLAIN, labels="optional").X, VALUES)
    with pytest.raises(ValueError, match="no column 'cost'; the columns are 'Größe'"):
        read(PLAIN, target="cost")
    with pytest.raises(ValueError, match="2 columns are named 'price'"):
        read(PLAIN.replace("Größe", "price"), target="price")


def test_classes_may_be_text(read):
    dataset = read("x,kind\n1,spam\n2,ham\n3,spam\n", labels="classes")
    assert dataset.classes == ["ham", "spam"]
    np.testing.assert_array_equal(dataset.y, [1, 0, 1])
    with pytest.raises(ValueError, match="two classes, but has 3"):
        read("x,kind\n1,spam\n2,ham\n3,egg\n", labels="classes")


@pytest.mark.parametrize("seed", range(20))
def test_random_tables_come_back(read, seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 300), rng.integers(2, 70)
    values = rng.normal(size=shape) * 10.0 ** rng.integers(-8, 8, shape[1])
    decimal, text = rng.choice([".", ","]), io.StringIO()
    writer = csv.writer(text, delimiter=rng.choice([",", ";", "\t"]), quoting=int(rng.integers(2)))
    if rng.integers(2):
        writer.writerow(f"x {column}" for column in range(shape[1]))
    writer.writerows([repr(value).replace(".", decimal) for value in row] for row in values.tolist())
    np.testing.assert_array_equal(read(text.getvalue(), labels="optional").X, values)


LIBSVM = "+1 1:0.5 3:-2\n-1\n-1 2:4\n"


@pytest.mark.parametrize(
    "content",
    [
        LIBSVM,
        LIBSVM.encode("utf-16"),
        LIBSVM.encode("utf-8-sig"),
        LIBSVM.replace("\n", " \r"),
        "# a remark\n\n" + LIBSVM.replace(" ", "\t"),
        "+1 0:0.5 2:-2\n-1\n-1 1:4",
        bz2.compress(LIBSVM.encode()),
        lzma.compress(LIBSVM.encode()),
    ],
    ids=["plain", "utf-16", "mark", "cr", "tabs", "from zero", "bzip2", "xz"],
)
def test_libsvm(read, content):
    dataset = read(content, "samples")
    np.testing.assert_array_equal(dataset.X.toarray(), [[0.5, 0, -2], [0, 0, 0], [0, 4, 0]])
    np.testing.assert_array_equal(dataset.y, [1, -1, -1])


@pytest.mark.parametrize(
    "content, cause",
    [
        (LIBSVM.replace("2:4", "2:4,5"), "line 3"),
        (LIBSVM + "\n1 3:1 2:1\n1 1:1", "line 5 .* sorted"),
        (LIBSVM + "1 99999999999:1", "line 4"),
        (LIBSVM.replace("2:4", "2:nan"), "sample 3 holds nan"),
        (gzip.compress(LIBSVM.encode())[:-9], "damaged"),
    ],
    ids=["comma", "order", "index", "nan", "cut short"],
)
def test_broken_libsvm_names_the_line(read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content, "samples")


def test_a_table_with_times_is_not_taken_for_libsvm(read):
    assert read("1 10:30 2.5 3\n2 11:30 4.5 5\n", "log.txt").X.tolist() == [[1, 2.5], [2, 4.5]]


def mat_file(**variables):
    stream = io.BytesIO()
    savemat(stream, variables)
    return stream.getvalue()


@pytest.mark.parametrize("kind", [np.uint8, sparse.csc_array])
def test_mat_variables_are_found_by_shape(read, kind):
    X = np.arange(6).reshape(3, 2)
    dataset = read(mat_file(features=kind(X), response=np.uint8([3, 2, 1]), n=3, about="text"), "a.mat")
    assert (dataset.target, dataset.X.dtype, dataset.y.tolist()) == ("response", float, [3, 2, 1])
    np.testing.assert_array_equal(sparse.csr_array(dataset.X).toarray(), X)


def test_ambiguous_or_broken_mat_files(read):
    content = mat_file(train=VALUES, test=-VALUES, y=VALUES[0], short=[1, 2])
    np.testing.assert_array_equal(read(content, "a.mat", matrix="test").X, -VALUES)
    with pytest.raises(ValueError, match="which variable is the matrix.*'train' .3 x 3."):
        read(content, "a.mat")
    with pytest.raises(ValueError, match="short needs an entry for each of the 3 rows"):
        read(content, "a.mat", matrix="test", target="short")
    with pytest.raises(ValueError, match="--decimal does not apply"):
        read(content, "a.mat", decimal=",")
    with pytest.raises(ValueError, match="not a valid .mat file"):
        read(content[:200], "a.mat")


def test_a_missing_file(tmp_path):
    with pytest.raises(ValueError, match="cannot read .*nothing.csv: No such file"):
        read_dataset(tmp_path / "nothing.csv")
