"""Untidy files give the numbers of a clean one, or a message that says where they are unclear."""

import datetime
import re
import zipfile

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, strategies as st

import jaxdsge as jd
from jaxdsge._analysis.data.series import as_data

Y = [1234.5, 1240.25, 1251.0, 1262.75, 1270.5]
C = [-0.5, 0.25, 1.125, 2.0, -3.5]
QUARTERS = ("2001Q1", "2001Q2", "2001Q3", "2001Q4", "2002Q1")
DAYS = [datetime.date(2001 + q // 4, 3 * (q % 4) + 1, 1) for q in range(5)]


def table(dates=QUARTERS, head="date,y,c", sep=",", spell=str):
    rows = [sep.join([str(d), spell(y), spell(c)]) for d, y, c in zip(dates, Y, C, strict=True)]
    return "\n".join([head.replace(",", sep), *rows]) + "\n"


def across(*heads, stubs=("y", "c"), spell=str, sep=","):
    rows = [*heads, [stubs[0], *map(spell, Y)], [stubs[1], *map(spell, C)]]
    return "".join(sep.join(map(str, row)) + "\n" for row in rows)


def long(head, row):
    pairs = [
        (name, *pair) for name, x in [("y", Y), ("c", C)] for pair in zip(QUARTERS, x, strict=True)
    ]
    return "".join([head + "\n", *(row.format(name=n, date=d, x=x) + "\n" for n, d, x in pairs)])


def german(x):
    return f"{x:,}".translate(str.maketrans(".,", ",."))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jd.read_data(path, **options)

    return read


def assert_clean(data):
    assert len(data) == 2
    np.testing.assert_array_equal(data["y"], Y)
    np.testing.assert_array_equal(data["c"], C)


head, *body = table().splitlines()
FILES = {
    "clean": table(),
    "tabs": table(sep="\t"),
    "spaces": table(sep=" "),
    "decimal commas": table(sep=";", spell=lambda x: str(x).replace(".", ",")),
    "thousands points": table(sep=";", spell=german),
    "thousands commas": table(spell=lambda x: f'"{x:,}"'),
    "thousands spaces": table(sep=";", spell=lambda x: german(x).replace(".", "\u202f")),
    "accounts": table(spell=lambda x: f"({-x})" if x < 0 else str(x)),
    "minus sign": table().replace("-", "\u2212"),
    "utf-8 mark": table().encode("utf-8-sig"),
    "utf-16": table(sep="\t").encode("utf-16"),
    "windows": ("Comptes à prix constants\n" + table()).replace("\n", "\r\n").encode("cp1252"),
    "old mac": table().replace("\n", "\r"),
    "separator hint": "sep=;\n" + table(sep=";"),
    "titles": "GDP, real\nBase year,2015\nUpdated,2024-01-05\n2024\n\n" + table(),
    "groups and units": "\n".join([",Accounts,", head, ",bn USD,percent", *body]),
    "footnotes": table() + "\n,,\nSource: statistical office\n",
    "empty rows": "\n".join([head, *body[:2], "", ",,", *body[2:]]),
    "header": table(head=" DATE , Y ,C "),
    "newest first": "\n".join([head, *body[::-1]]),
    "remarks": "\n".join([head + ",note,", *(row + ",checked," for row in body)]),
    "year and quarter": table([q.replace("Q", ",") for q in QUARTERS], "year,quarter,y,c"),
    "across": across(["", *QUARTERS]),
    "units below an empty corner": "\n".join([",y,c", "unit,Goods,Services", *body]),
    "units with no heading": "\n".join([",y,c", ",Euros,Index 2015", *body]),
    "ecb": "\n".join(["Source: SDW", ",y,c", "Collection:,a,b", "Period\\Unit:,[d],[e]", *body]),
    "fred-qd": "\n".join(["sasdate,y,c", "factors,0,1", "transform,5,2", *body]),
    "eurostat flags": across(["geo\\TIME", *QUARTERS], spell=lambda x: f"{x} ep", sep="\t"),
    "provisional dates": table([*QUARTERS[:3], "2001Q4*", "2002Q1 (p)"]),
    "bea": "Table 1\nRevised,2024\n"
    + across(
        ["Line", "", 2001, 2001, 2001, 2001, 2002],
        ["Line", "", "Q1", "Q2", "Q3", "Q4", "Q1"],
        stubs=("1,  y", "2,c"),
    )
    + ",Addenda:,,,,,\nLegend\n",
    "merged years": across(["", 2001, "", "", "", 2002], ["", "I", "II", "III", "IV", "I"]),
    "names on the right": "2001,2001,2001,2001,2002,\nQ1,Q2,Q3,Q4,Q1,Name\n"
    + "".join(",".join(map(str, [*x, name])) + "\n" for name, x in [("y", Y), ("c", C)]),
    "quarters above years": across(["", "Q1", "Q2", "Q3", "Q4", "Q1"], ["", *[2001] * 4, 2002]),
    "ons": "\n".join(["CDID,y,c", "Unit,m,m", "Release date,15-02-2024,15-02-2024", *body]),
    "units in a column": across(["name,unit", *QUARTERS], stubs=("y,Euros", "c,Points")),
    "oecd": long("LOCATION,MEASURE,TIME,Value,Flag Codes", "{name},IDX,{date},{x},"),
    "sdmx": long(
        "LAST UPDATE,unit,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG", "15/03/24,EUR,{name},{date},{x},p{x}"
    ),
    "tidy": long("date,value,series", "{date},{x},{name}"),
}


@pytest.mark.parametrize("name", FILES)
def test_layouts(read, name):
    data = read(FILES[name])
    assert_clean(data)
    assert data.dates == QUARTERS


YEARS = range(2000, 2005)
ANNUAL = {
    "across": across(["series", *YEARS]),
    "across, below a title": "Base year,2015\n" + across(["", *YEARS]),
    "world bank": '"Last Updated Date","2024-03-28",\n\n'
    + across(
        ["Country Name,Country Code,Indicator Name,Indicator Code", *YEARS, ""],
        stubs=("y,YYY,GDP,NY.GDP", "c,CCC,GDP,NY.GDP"),
    ),
    "databank": across(
        ["Country Name,Series Name,Series Code", *(f"{x} [YR{x}]" for x in YEARS)],
        stubs=("Chile,y,NY", "Chile,c,NE"),
    )
    + ",,,\nLast Updated: 03/28/2024,,,\n",
    "oecd": long("LOCATION,TIME,Value", "{name},{date},{x}"),
    "a title with years": "Sample,2000,2004\n" + table(YEARS),
    **{
        form: "\n".join(["Rok,y,c", *table(map(form.format, YEARS)).splitlines()[:0:-1]])
        for form in ("{}", "{}Y", "FY{}", "{} [YR]")
    },
}
for quarter, year in zip(QUARTERS, YEARS, strict=True):
    ANNUAL["oecd"] = ANNUAL["oecd"].replace(quarter, str(year))


@pytest.mark.parametrize("name", ANNUAL)
def test_annual_layouts(read, name):
    data = read(ANNUAL[name])
    assert_clean(data)
    assert data.dates == tuple(map(str, YEARS))


@pytest.mark.parametrize(
    "form", ["{0}-{1:02}", "{0}/{1:02}", "{0}-{2}", "FY{0}–{1:02}", "{0}{1:02}"]
)
@pytest.mark.parametrize("first", [1997, 2005, 2010])
def test_fiscal_years_are_not_months(read, form, first):
    years = range(first, first + 5)
    labels = [form.format(year, (year + 1) % 100, year + 1) for year in years]
    for text in (table(labels), across(["series", *labels]))[: 1 + (not labels[0].isdigit())]:
        assert read(text).dates == tuple(map(str, years))


def test_months_that_look_like_fiscal_years_stay_months(read):
    months = ("2009-10", "2009-11", "2009-12", "2010-01", "2010-02")
    assert read(table(months)).dates == months


def test_labels_tell_rows_apart(read):
    rows = "Line,,2001,2002\n1,Exports,1,2\n2,Goods,3,4\n3,Imports,5,6\n4,Goods,7,..\n"
    assert list(read(rows)) == ["Exports", "Goods, 2", "Imports", "Goods, 4"]
    rows = "Country,Series,2001,2002\nA,y,1,2\nA,c,3,4\nB,y,5,6\nB,c,7,8\n"
    assert read(rows)["c, B"].tolist() == [7, 8]


@pytest.mark.parametrize("form", ["1/1/{:02}", "Jan-{:02}", "31.12.{:02}"])
@pytest.mark.parametrize("step", [1, -1])
def test_years_of_two_digits_keep_their_order(read, form, step):
    years = range(1919, 2024)
    data = read("DATE,y\n" + "".join(f"{form.format(x % 100)},{x}.5\n" for x in years[::step]))
    assert data.dates == tuple(map(str, years))
    assert data["y"].tolist() == [x + 0.5 for x in years]


@pytest.mark.parametrize(
    "text, message",
    [
        (
            "when,y\nWinter 2003,1\nWinter 2002,2\n",
            "'Winter 2003' .row 2, column 1. may hold dates",
        ),
        ("Rok,Kw,y\n2002,1,3\n2001,4,2\n2001,3,1\n", "may hold dates"),
        ("Rok,y\n2010,1\n2005,2\n1990,2\n", "may hold dates"),
        (
            ",y,c\n,Goods,Services\n2001Q1,1,2\n2001Q2,3,4\n",
            "Rows 1 and 2 could both hold the names",
        ),
        ("Year,Q1,Q2,Q3,Q4\n2001,1,2,3,4\n2002,5,6,7,8\n", "parts of a year"),
        ("Year,Qtr1,Qtr2,Qtr3,Qtr4\n2001,1,2,3,4\n2002,5,6,7,8\n", "parts of a year"),
        ("Month,2001,2002\nJan,1,5\nFeb,2,6\nMar,3,7\nApr,4,8\n", "parts of a year"),
    ],
)
def test_doubtful_files(read, text, message):
    with pytest.warns(jd.SolveWarning, match=message):
        read(text)


@pytest.mark.parametrize(
    "form",
    [
        "{d}", "{d} 00:00:00", "{d:%d.%m.%Y}", "{d:%d/%m/%Y}", "{d.month}/1/{d:%y}", "{d:%Y/%m/%d}",
        "{d:%Y-%m}", "{d:%YM%m}", "{d:%b %Y}", "{d:%d-%b-%y}", "{d:%Y%m%d}", "{d.year}-Q{q}",
        "Q{q} {d.year}", "{d.year}:{q}", "{d.year}:0{q}", "{d.year}.{q}", "{fraction}", "{serial}",
    ],
)  # fmt: skip
def test_dates(read, form):
    dates = [
        form.format(
            d=d, q=d.month // 3 + 1, fraction=d.year + (d.month - 1) / 12,
            serial=(d - datetime.date(1899, 12, 30)).days,
        )
        for d in DAYS
    ]  # fmt: skip
    lines = table(dates).splitlines()
    del lines[2]
    data = read("\n".join(lines))
    assert data.dates == QUARTERS
    np.testing.assert_array_equal(data["y"], [Y[0], np.nan, *Y[2:]])


@pytest.mark.parametrize("marker", ["", "NA", ".", "#N/A", "n/a", "..", ":", "NaN"])
def test_missing_values(read, marker):
    data = read(table().replace("1234.5", marker).replace("2.0", marker))
    np.testing.assert_array_equal(data["y"], [np.nan, *Y[1:]])
    np.testing.assert_array_equal(data["c"], [*C[:3], np.nan, C[4]])


@pytest.mark.parametrize(
    "text, expected",
    [
        ("y\n1.5\n2.5\n", [1.5, 2.5]),
        ("y\n1,5\n2,5\n", [1.5, 2.5]),
        ('y\n1.5\n""\n2.5\n\n', [1.5, np.nan, 2.5]),
        (",y\n0,1.5\n1,2\n3,2.5\n", [1.5, 2, np.nan, 2.5]),
        ("year,y\n2003,1.125\n2001,2.125\n2000,3\n", [3, 2.125, np.nan, 1.125]),
        ("date,y\n2024-01-04,1\n2024-01-05,2\n2024-01-08,3\n2024-01-10,4", [1, 2, 3, np.nan, 4]),
        ("y,c\n1.5,1.1\n1.6*,1.2\n1.7 p,1.3 (e)\n", [1.5, 1.6, 1.7]),
        ("date;y\n2001;1,5%\n2002;-0,7 %\n2003;0\n2004;: c\n", [0.015, -0.007, 0, np.nan]),
        ("c,y,k\n1,2001,2002\n2,2005,2003\n", [2001, 2005]),
        ("y,c\n2001,1\n1950,2\n2030,3\n", [2001, 1950, 2030]),
        ("year,y\n98,1\n99,2\n00,3\n01,4\n", [1, 2, 3, 4]),
        ("date,y\n2020-W53,1\n2021-W02,3\n2021-W01,2\n", [1, 2, 3]),
        ("date,y\n2021-S1,3\n2020-S2,2\n2020-S1,1\n", [1, 2, 3]),
        ("y;c\n1.234;0,5\n2.345;0,7\n", [1234, 2345]),
    ],
)  # fmt: skip
def test_small_files(read, text, expected):
    np.testing.assert_array_equal(read(text)["y"], expected)


@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1", "cp1252"],
)
@pytest.mark.parametrize("rows", [1, 2, 3000])
def test_encodings_of_short_and_long_files(read, encoding, rows):
    names = ["y", "é", "Ø", "Größe", *(["€", "œ – x"] if encoding != "latin-1" else [])]
    for name in names[: 2 if rows > 2 else None]:
        assert list(read((f"{name}\n" + "1.5\n" * rows).encode(encoding))) == [name]


def test_the_only_accent_comes_late(read):
    text = f"{'A title. ' * 9000}\n" * 3 + "é\n1\n"
    assert list(read(text.encode("cp1252"))) == list(read(text.encode())) == ["é"]
    assert list(read(b"\xef\xbb\xbf\xe9\n1\n")) == ["é"]


def test_a_series_may_share_a_counter_s_name(read):
    assert list(read("t,inf\n0.2,1\n0.3,2\n")) == ["t", "inf"]


@pytest.mark.parametrize(
    "text, message",
    [
        (table().replace("1251.0", "about 1251"), r"'y'.*'about 1251' \(row 4, column 2\)"),
        (table().replace("1234.5", "oops"), r"'oops' \(row 2, column 2\)"),
        (table().replace("1234.5", "1234.5²"), "row 2, column 2"),
        (table().replace("2.0", "inf"), "row 5, column 3"),
        (table().replace("2.0", "1e999"), "row 5, column 3"),
        (table(spell=lambda x: f"{x}kg"), "not a number"),
        (table().replace("2.0", "2.0%"), "'2.0%' .row 5, column 3. is in percent"),
        ("y,c\n1.5,1.1\n1.6,1.2\n1.7x,1.3x\n", "'1.7x' .row 4"),
        ("y,c\n1.5,1.1\n1.6,1.2\n1.7 (so far),1 (so far)\n", "row 4, column 1"),
        ("y,c\n<1.5,<1.1\n1.6,1.2\n1.7,1.3\n", "'<1.5' .row 2"),
        ("date,y\n2000,1\n2001Q1,2\n2001Q2,3\n", "different lengths"),
        (across(["", *QUARTERS[:4], "Total"]), "'Total' .row 1, column 6. is not a date"),
        (across(["", "2OO1Q1", *QUARTERS[1:]]), "'2OO1Q1' .row 1, column 2. is not a date"),
        (long("geo,time,value", "{name},{date},{x}") + "c,2001Q2,7\n", "Duplicate date.*row 12"),
        (b"MATLAB 5.0 MAT-file", "a .mat file"),
        ("y\n1\n2\nabc\n3\n", "row 4"),
        (table().replace("2001Q3", "2001Q2"), "Duplicate date: '2001Q2' .row 3.*row 4"),
        (table().replace("2002Q1", "2902Q1"), "mistyped"),
        (table(DAYS).replace("07-01", "08-01"), "evenly"),
        (table(DAYS).replace("07-01", "13-01"), "row 4.*not a date"),
        (table() + "Total,6259,-0.625\n", "'Total' .row 7"),
        (table(spell=lambda x: f"{x:,}"), "no name"),
        (table(head="date,y,y"), "one name"),
        (table(sep=";").replace("1240.25", "1240,25"), "decimal point.*row 2.*comma.*row 3"),
        ("date;y\n2001;1,234\n2002;2,345\n", "'1,234' .row 2, column 2.*decimal"),
        ("date,y\n01/02/2001,1\n01/02/2002,2\n", "day_first"),
        ("y,c\n1,2\n,\n3,4\n", "Row 3 is empty"),
        ("1,2\n3,4\n", "no names"),
        ("date,y\n", "no numbers"),
        ("", "no numbers"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "neither"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
    ],
)
def test_unclear_files(read, text, message):
    with pytest.raises(jd.ModelError, match=message):
        read(text)


def test_options(read):
    assert read("y;c\n1,234;2\n", decimal=",")["y"] == [1.234]
    assert read("y;c\n1,234;2\n", decimal=".")["y"] == [1234]
    assert len(read("date,y\n01/02/2001,1\n01/02/2002,2\n", day_first=True)["y"]) == 2
    assert list(read(table().replace("2.0", "oops"), columns=["Y"])) == ["Y"]
    with pytest.raises(jd.ModelError, match="Unknown column 'gdp'"):
        read(table(), columns=["gdp"])


def test_size_limits(read, tmp_path):
    with pytest.raises(jd.ModelError, match="20 MB"):
        read(b"1,2\n" * 5_000_001)
    with pytest.raises(jd.ModelError, match="cells"):
        read("y\n1\n" + "," * 3000 + "\n2" * 1000)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as file:
        file.writestr("sheet.xml", bytes(100_000_001))
    with pytest.raises(jd.ModelError, match="100 MB"):
        jd.read_data(tmp_path / "big.xlsx")
    with pytest.raises(jd.ModelError, match="absent.csv.*No such file"):
        jd.read_data(tmp_path / "absent.csv")


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the data"])
    sheet = book.create_sheet("Quarterly")
    for row in [["National accounts"], [], ["date", "y", "c"], *zip(DAYS, Y, C, strict=True)]:
        sheet.append([None, *row])
    sheet["D5"] = "0,25"
    book.save(tmp_path / "us.xlsx")
    assert_clean(jd.read_data(tmp_path / "us.xlsx"))
    book.copy_worksheet(sheet)
    book.save(tmp_path / "us.xlsx")
    assert_clean(jd.read_data(tmp_path / "us.xlsx", sheet="Quarterly"))
    with pytest.raises(jd.ModelError, match="Several sheets"):
        jd.read_data(tmp_path / "us.xlsx")


def test_formulas_and_far_formats(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "us.xlsx"
    for row in [["date", "y", "c", "twice"], *zip(DAYS, Y, C, ["=2*B2"] * 5, strict=True)]:
        book.active.append(row)
    book.active["XFD9000"].number_format = "0.00"
    book.save(path)
    assert_clean(jd.read_data(path, columns=["y", "c"]))
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    for stored in (b"", b"0", b"7"):  # as openpyxl, XlsxWriter and a spreadsheet leave them
        with zipfile.ZipFile(path, "w") as archive:
            for name, part in parts.items():
                archive.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>%s</v>" % stored, part))
        if stored == b"7":
            assert jd.read_data(path)["twice"].tolist() == [7] * 5
        else:
            with pytest.raises(jd.ModelError, match=r"'=2\*B2' .row 2, column 4. has no stored"):
                jd.read_data(path)


def test_a_matlab_data_file(tmp_path):
    path = tmp_path / "us.m"
    rows = "\n".join(f"{y} {c / 100}" for y, c in zip(Y, C, strict=True))
    path.write_text(f"% US data\nn = 100;\nd = [\n{rows}\n];\ny = d(:, 1); c = n*d(:, 2)';")
    np.testing.assert_allclose(list(jd.read_data(path).values()), [Y, C])
    path.write_text("y = [1; 2];\ny(2) = 3;")
    with pytest.raises(jd.ModelError, match="us.m, line 2.*only assign"):
        jd.read_data(path)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(QUARTERS, dtype="string"),
        pd.PeriodIndex(QUARTERS, freq="Q"),
        pd.DatetimeIndex(DAYS),
        pd.Index([*YEARS]),
        pd.MultiIndex.from_product([["Chile"], [*map(str, YEARS)]]),
    ],
    ids=["text", "periods", "days", "years", "country and year"],
)
def test_dates_order_frames_and_align_series(index):
    frame = pd.DataFrame({"y": Y, "c": C}, index)
    assert_clean(as_data(frame[::-1]))
    data = as_data({"y": frame["y"][:0:-1], "c": frame["c"][:-1]})
    np.testing.assert_array_equal(data["y"], [np.nan, *Y[1:]])
    np.testing.assert_array_equal(data["c"], [*C[:-1], np.nan])
    assert_clean(as_data({"y": frame["y"], "c": C}))
    with pytest.raises(jd.ModelError, match="'c' has no dates"):
        as_data({"y": frame["y"][::-1], "c": C})


def test_series_that_cannot_be_ordered():
    quarterly, monthly = (pd.Series(Y, pd.period_range("2001", periods=5, freq=x)) for x in "QM")
    with pytest.raises(jd.ModelError, match="different lengths"):
        as_data({"y": quarterly, "c": monthly})
    with pytest.warns(jd.SolveWarning, match="'Winter 2000' is not read"):
        as_data(pd.DataFrame({"y": Y}, [f"Winter {year}" for year in YEARS]))


def test_result_is_a_pytree_and_a_frame(read):
    data = jax.tree.map(lambda x: 2 * x, read(table()))
    assert data.to_frame().loc["2001Q2", "c"] == 0.5


@given(
    st.lists(st.floats(allow_infinity=False), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", ".")]),
)
def test_any_float_comes_back_exactly(tmp_path_factory, values, style):
    sep, decimal = style
    rows = [f"{1990 + i}{sep}{x!r}{sep}0.5".replace(".", decimal) for i, x in enumerate(values)]
    path = tmp_path_factory.mktemp("floats") / "data.txt"
    path.write_text("\n".join([sep.join(["year", "y", "c"]), *rows]))
    np.testing.assert_array_equal(jd.read_data(path)["y"], values)


@given(st.text('01,.;"\n-/Qy', max_size=40))
def test_any_text_is_read_or_refused(tmp_path_factory, text):
    path = tmp_path_factory.mktemp("texts") / "data.csv"
    path.write_text("date,y\n" + text)
    try:
        data = jd.read_data(path)
    except jd.ModelError as error:
        assert str(path) in str(error)
    else:
        assert len({len(series) for series in data.values()}) == 1


def test_countries_whose_years_do_not_overlap_are_not_joined_in_silence(tmp_path):
    path = tmp_path / "long.csv"
    path.write_text("country,year,value\nA,2001,1.5\nA,2002,2.5\nB,2003,7.5\nB,2004,8.5\n")
    with pytest.warns(jd.SolveWarning, match="'country' changes from 'A' to 'B'"):
        jd.read_data(path)


def test_columns_choose_one_frequency_from_a_long_table_of_two(tmp_path):
    periods = {"A": ["2000", "2001"], "Q": ["2000-Q1", "2000-Q2", "2000-Q3"]}
    rows = [
        f"{place},{kind},{period},{i}.5"
        for place in ("AUS", "AUT")
        for kind in periods
        for i, period in enumerate(periods[kind])
    ]
    (path := tmp_path / "oecd.csv").write_text("\n".join(["LOCATION,FREQUENCY,TIME,Value", *rows]))
    with pytest.raises(jd.ModelError, match="one kind with `columns`"):
        jd.read_data(path)
    data = jd.read_data(path, columns=["AUT, Q"])
    assert list(data.dates) == ["2000Q1", "2000Q2", "2000Q3"]
    assert list(data["AUT, Q"]) == [0.5, 1.5, 2.5]


@pytest.mark.parametrize(
    "note", ["Source dataset ID,QNA", "unit multiplier,One", "Stand vom,01.02.2024 10:00:00 Uhr"]
)
def test_a_note_below_the_code_does_not_name_the_series(tmp_path, note):
    (path := tmp_path / "one.csv").write_text(f"CDID,ABMI\n{note}\n2022 Q1,10\n2022 Q2,11\n")
    assert list(jd.read_data(path)) == ["ABMI"]
