"""Only a column of measurements may settle what "1.244" means in another."""

import pandas as pd
import pytest

from pyomo_sem.data.reading import read_data
from pyomo_sem.data.selecting import select
from pyomo_sem.errors import DataError

LOOK_ALIKES = {
    "ticked options": ["1,3", "2", "2,11"],
    "longer lists": ["0,2", "1,2,3", "4,75"],
    "months": ["04.2023", "12.2023", "3.2024"],
    "years and months": ["2023.04", "2023.12", "2024.01"],
    "times": ["10.30", "0.15", "23.59"],
    "days": ["24.12", "1.5", "30.11"],
    "versions": ["1.2", "2.10", "0.9"],
    "members": ["1001.001", "1001.002", "1002.001"],
}


def numbers(frame):
    return select(frame, ["x"], for_fitting=False).columns["x"].tolist()


@pytest.mark.parametrize("other", LOOK_ALIKES)
@pytest.mark.parametrize("amounts", ["1.244 2.036 3.500", "1,244 2,036 3,500", "1.244 954 3.500"])
@pytest.mark.parametrize("kind", [";", "\t", "xlsx"])
def test_a_look_alike_settles_nothing(tmp_path, other, amounts, kind):
    table = pd.DataFrame({"x": amounts.split(), "other": LOOK_ALIKES[other], "y": [1, 5, 2]})
    path = tmp_path / ("d.xlsx" if kind == "xlsx" else "d.csv")
    table.to_excel(path, index=False) if kind == "xlsx" else table.to_csv(
        path, sep=kind, index=False
    )
    with pytest.raises(DataError, match=r"could be .*--decimal"):
        numbers(read_data(path))
    assert numbers(read_data(path, decimal="," if "." in amounts else "."))[::2] == [1244, 3500]


@pytest.mark.parametrize("other", ["-1,5", "3,75", "12,3456", "1.234,5"])
def test_a_measurement_settles_it(read, other):
    assert numbers(read(f"x;y\n1,244;{other}\n2,036;2\n")) == [1.244, 2.036]


@pytest.mark.parametrize(
    "text",
    [
        'x,y\n"51,800","1,3"\n"47,700",2\n',
        "x,y\n1.244,0.57\n954,2\n",
        "x;y\n" + "954;4.2023\n" * 300 + "1.244;5.2023\n",
        "x;y\n" + "50;4.2023\n" * 300 + "1.000;5.2023\n",
    ],
    ids=["between commas", "beside hundreds", "far down", "far down and round"],
)
def test_two_readings_remain(read, text):
    with pytest.raises(DataError, match="could be"):
        numbers(read(text))


def test_a_column_that_shows_its_own_mark_needs_no_other(read):
    assert numbers(read("x;month\n1,5;04.2023\n1,244;05.2023\n")) == [1.5, 1.244]
    assert numbers(read("x,y\n" + "954,1\n" * 300 + "2.5,2\n"))[-2:] == [954, 2.5]


def test_text_in_a_dataframe():
    with pytest.raises(DataError, match=r"could be 1\.244 or 1244"):
        numbers(pd.DataFrame({"x": ["1.244", "954"]}))
