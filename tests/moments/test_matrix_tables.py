"""A matrix as programs write it and as journals print it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyomo_sem as sem

NAMES, MEANS, SDS = ["X", "M", "Y"], [3.5, -1.25, 10], [2, 0.5, 4]
CORRELATIONS = np.array([[1, 0.5, -0.25], [0.5, 1, 0.4], [-0.25, 0.4, 1]])
COVARIANCES = CORRELATIONS * np.outer(SDS, SDS)
# Each with whether it has means. The mediator is called M, as the means are in journals.
FILES = {
    "R": ('"","X","M","Y"\n"X",4,0.5,-2\n"M",0.5,0.25,0.8\n"Y",-2,0.8,16\n', False),
    "R without a corner": ('"X" "M" "Y"\n"X" 4 .5 -2\n"M" .5 .25 .8\n"Y" -2 .8 16\n', False),
    "header alone": ("X,M,Y\n4\n.5,.25\n-2,.8,16\n", False),
    "labels alone": ("X 4\nM .5 .25\nY -2 .8 16\n", False),
    "upper": ("v\tX\tM\tY\nX\t4\t.5\t-2\nM\t\t.25\t.8\nY\t\t\t16\n", False),
    "zeros above": ("X,M,Y\n4,0,0\n.5,.25,0\n-2,.8,16\n", False),
    "decimal commas": (";X;M;Y\nX;1;;\nM;0,5;1;\nY;-0,25;0,4;1\nSD;2;0,5;4\n", False),
    "rows above": (
        "X M Y\nMEAN 3.5 -1.25 10\nSTDDEV 2 .5 4\nN 90 90 90\nX 1\nM .5 1\nY -.25 .4 1",
        True,
    ),
    "rows below": ("X,4\nM,.5,.25\nY,-2,.8,16\nM,3.5,-1.25,10\nSD,2,.5,4\n", True),
    "journal": (
        "Table 1\n\nVariable,M,SD,1,2,3\n1. X,3.5,2,\N{EM DASH}\n"
        "2. M,\N{MINUS SIGN}1.25,.5,.50**,\N{EM DASH}\n3. Y,10,4,-.25*,.40**,\N{EM DASH}\n"
        "Note. * p < .05\n",
        True,
    ),
    "no last column": ("Variable,Mean,SD,1,2\nX,3.5,2\nM,-1.25,.5,.5\nY,10,4,-.25,.4\n", True),
    "reliabilities": (",1,2,3\nX,(.81)\nM,.5,(.7)\nY,-.25,.4,(.92)\nsd,2,.5,4\n", False),
}


@pytest.mark.parametrize("name", FILES)
def test_a_layout_gives_the_same_moments(tmp_path, name):
    text, has_means = FILES[name]
    (tmp_path / "matrix.txt").write_text(text, encoding="utf-8")
    moments = sem.Moments.from_file(tmp_path / "matrix.txt", 90)
    assert list(moments.covariance.columns) == NAMES
    assert_allclose(moments.covariance, COVARIANCES)
    assert (None if moments.means is None else moments.means.tolist()) == (
        MEANS if has_means else None
    )


def test_tables_arrays_and_workbooks_give_the_same_moments(tmp_path):
    frame = pd.DataFrame(COVARIANCES, NAMES, NAMES)
    frame.to_excel(tmp_path / "matrix.xlsx", startrow=2, startcol=1)
    (tmp_path / "bare.dat").write_text("4\n.5 .25\n-2 .8 16\n")
    for moments in (
        sem.Moments(frame, 90.0),
        sem.Moments(frame.where(np.tri(3, dtype=bool)), 90),
        sem.Moments(frame.reset_index(), 90),
        sem.Moments(frame.to_dict("list"), 90),
        sem.Moments(CORRELATIONS, 90, sds={"Y": 4, "M": 0.5, "X": 2}, names=NAMES),
        sem.Moments.from_file(tmp_path / "matrix.xlsx", 90),
        sem.Moments.from_file(tmp_path / "bare.dat", 90, names=NAMES),
    ):
        pd.testing.assert_frame_equal(moments.covariance, frame)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("a,b\n1,.5\n.4,1", "not symmetric: a and b have 0.5 above the diagonal and 0.4"),
        ("a,b\n1\n1.5,1", "not positive definite: a and b would correlate at 1.5"),
        ("a,b\n1\n.5,0", "b the variance 0"),
        ("a,b\n1\ninf,1", "would correlate at inf"),
        ("1\n.5,1", "does not name them"),
        ("a,1\na,.5,1", "a twice"),
        (",a,b\nb,1,.5\na,.5,2", "rows of m.csv are b, a, but its columns are a, b"),
        ("a,b,c\n1\n.5,1\n,.4,1", "no cell left out"),
        ("a,b\n1,2\n3,4\n5,6\n7,9", "no covariance or correlation matrix"),
        ("a,b,c\n1\n.5,1\n.3,ns,1", "there is 'ns'"),
        ("a,1\nb,(.5),1", r"'\(.5\)' is in brackets"),
        ("a,.8\nb,.5,.9\nsd,2,3", "If it holds reliabilities"),
        ("a,1\nb,.5,1\nsd,2,0", "sd of b is 0"),
        ("a,1\nb,.5,1\nN,80,80", "n is 80, not 90"),
        ("a;1,250\nb;954;2,500", "decimal comma"),
    ],
)
def test_a_faulty_file_gets_an_error_that_names_the_fault(tmp_path, text, named):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(sem.DataError, match=named):
        sem.Moments.from_file(tmp_path / "m.csv", 90)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"n": 2}, "at least 3"),
        ({"n": 90.5}, "whole number"),
        ({"n": "90"}, "whole number"),
        ({"means": [1, 2]}, "3 numbers"),
        ({"means": [1, 2, np.nan]}, "finite"),
        ({"means": {"X": 1, "M": 2}}, "lack Y"),
        ({"names": ["X", "M"]}, "2 names"),
        ({"covariance": "matrix.csv"}, "from_file"),
        ({"covariance": [1, 2, 3]}, "list of rows"),
    ],
)
def test_a_faulty_argument_is_named(arguments, named):
    with pytest.raises(sem.DataError, match=named):
        sem.Moments(**{"covariance": COVARIANCES, "n": 90, "names": NAMES} | arguments)
