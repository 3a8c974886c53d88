import html
import io
import json
import subprocess
import sys

import pandas as pd
import pytest

import pyomo_sem as sem
from tests import samples


@pytest.fixture
def run(command, tmp_path):
    (tmp_path / "m.sem").write_text(samples.LINE)
    samples.line(30).to_csv("d.csv", index=False)
    return command


def test_example(run):
    status, out, err = run("example democracy")
    assert (status, err) == (0, "")
    assert "895.11" in out
    assert "democracy" in run("example")[1]
    assert run("example democrasy")[0] == 2


def test_json_and_scores(run):
    status, out, err = run("fit m.sem d.csv --json --weights x1=4,x2=25 --scores s.csv")
    record = json.loads(out)
    assert (status, err, record["converged"], record["warnings"]) == (0, "", True, [])
    assert record["weights"] == {"x1": 4, "x2": 25, "y1": 1, "y2": 1}
    assert record["params"]["a"] == record["table"]["a"]["estimate"]
    assert pd.read_csv("s.csv")["X"].corr(pd.read_csv("d.csv")["x2"]) > 0.99


def test_no_convergence_is_status_1_with_valid_json(run):
    status, out, err = run("fit m.sem d.csv --json --solver-option max_iter=0")
    record = json.loads(out, parse_constant=pytest.fail)
    assert (status, record["converged"], record["table"]["a"]["se"]) == (1, False, None)
    assert err.startswith("warning: The fit did not converge")


@pytest.mark.parametrize(
    ("model", "data", "words"),
    [
        ("latent: X\nx1 = X +* 2", None, ["line 2", "^"]),
        ("latent: X\nx1 = X\nx22 = X", None, ["x22", "'x2'"]),
        ("latent: X, Y\nx1 = X\nx2 = X", None, ["'Y'"]),
        (None, "x1,x2,y1,y2\n1,2,3,4\n2,3,oops,1\n3,1,2,2\n", ["y1", "oops", "3"]),
        (None, "x1,x2,y1,y2\n1,2,3,4\n2,3,inf,1\n3,1,2,2\n", ["y1", "infinite"]),
        (None, "x1,x2,y1,y2\n", ["no rows"]),
    ],
)
def test_bad_input_is_status_2_with_one_message(run, tmp_path, model, data, words):
    for name, text in (("m.sem", model), ("d.csv", data)):
        if text:
            (tmp_path / name).write_text(text)
    status, out, err = run("fit m.sem d.csv")
    assert (status, out, err.count("error:")) == (2, "", 1)
    assert [word for word in words if word.lower() not in err.lower()] == []


@pytest.mark.parametrize(
    "rest",
    ["--scores d.csv", "--scores no/s.csv", "--solver-option tol", "--weights W9", "--starts x"],
)
def test_bad_options_are_status_2_and_lose_nothing(run, rest):
    status, out, err = run(f"fit m.sem d.csv {rest}")
    assert (status, out) == (2, "")
    assert "Traceback" not in err
    assert pd.read_csv("d.csv").shape == (30, 4)


def test_equations(run, tmp_path):
    (tmp_path / "m.sem").write_text("f =~ x1 + l*x2")
    assert "x2 = l*f + `x2~1`" in run("equations m.sem")[1]
    assert run("equations m.sem d.csv")[1] == run("equations m.sem")[1]


def test_help_needs_neither_pyomo_nor_pandas():
    command = [sys.executable, "-X", "importtime", "-m", "pyomo_sem", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert imported.isdisjoint({"pyomo", "pandas", "numpy"})
    assert "example" in done.stdout


def test_save_and_predict(run):
    assert run("fit m.sem d.csv --save m.fit --scores s.csv")[0] == 0
    status, out, err = run("predict m.fit d.csv")
    assert (status, err) == (0, "")
    expected = pytest.approx(pd.read_csv("s.csv")["X"].to_list())
    assert pd.read_csv(io.StringIO(out))["X"].to_list() == expected
    assert json.loads(run("predict m.fit d.csv --json")[1])["scores"]["X"] == expected
    assert run("predict m.fit d.csv --scores p.xlsx")[:2] == (0, "")
    assert pd.read_excel("p.xlsx", engine="openpyxl")["X"].to_list() == expected
    for wrong in (
        "predict d.csv d.csv",
        "predict m.fit d.csv --scores d.csv",
        "fit m.sem d.csv --save m.sem",
    ):
        assert run(wrong)[0] == 2
    assert "same file" in run("fit m.sem d.csv --save t.csv --scores t.csv")[2]


def test_ids_missing_codes_and_the_bootstrap(run):
    data = samples.line(30).assign(ID=[f"P{k}" for k in range(30)])
    data.loc[[0, 1], ["x1", "y1"]] = -99
    data.to_csv("coded.csv", index=False)
    err = run("fit m.sem coded.csv")[2]
    assert err.startswith("warning: The data hold -99 in 4 cell(s) of 'x1', 'y1'")
    assert err.count("-99 in") == 1

    out = run("fit m.sem d.csv --estimator CLS --save m.fit --bootstrap 5 --json")[1]
    table = json.loads(out)["bootstrap"]["table"]
    assert 0 < table["a"]["ci_low"] < table["a"]["ci_high"] < 1
    assert "From 5 replicates" in run("fit m.sem d.csv --bootstrap 5")[1]
    assert "'x1' has -99" in run("predict m.fit coded.csv")[2]
    status, out, err = run("predict m.fit coded.csv --na-values=-99 --id ID")
    scores = pd.read_csv(io.StringIO(out), index_col="ID")["X"]
    assert (status, err) == (0, "")
    assert scores["P0"] == pytest.approx(data["x2"][0], abs=0.4)
    assert "Did you mean 'ID'" in run("fit m.sem coded.csv --id id")[2]


def test_the_report_has_the_bootstrap_that_was_asked_for(run, tmp_path):
    out = run("fit m.sem d.csv --bootstrap 5 --report r.html --json")[1]
    low = json.loads(out)["bootstrap"]["table"]["a"]["ci_low"]
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert f"<td>{low:.3f}</td>" in page.partition("<h2>Bootstrap</h2>")[2]
    assert page.index("<h2>Path diagram</h2>") < page.index("<h2>Estimates</h2>")


def test_the_files_of_a_failed_fit_say_so(run):
    run("fit m.sem d.csv --table t.csv --scores s.csv --solver-option max_iter=0")
    for name in ("t.csv", "s.csv"):
        assert set(pd.read_csv(name)["do not rely on these numbers"]) == {"not converged"}
    run("fit m.sem d.csv --scores s.csv")
    assert list(pd.read_csv("s.csv", index_col=0)) == ["X"]


def test_an_interruption_says_so(run, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("pyomo_sem.model.run_fit", interrupt)
    status, out, err = run("fit m.sem d.csv")
    assert (status, out, err.strip()) == (130, "", "interrupted")


def test_a_workbook_of_several_sheets_is_named_in_the_report_and_never_overwritten(run, tmp_path):
    with pd.ExcelWriter("w.xlsx") as book:
        for sheet in ("first", "second"):
            samples.line(30).to_excel(book, sheet_name=sheet, index=False)
    assert run("fit m.sem w.xlsx --sheet second --report r.html")[0] == 0
    page = html.unescape((tmp_path / "r.html").read_text(encoding="utf-8"))
    assert "m.sem, w.xlsx (sheet 'second')" in page
    fit = sem.Model(samples.LINE).fit(sem.read_data("w.xlsx", sheet="first"))
    with pytest.raises(sem.DataError, match="overwrite the input"):
        fit.save("w.xlsx")


@pytest.mark.parametrize("name", ["ids.csv", "ids.xlsx"])
@pytest.mark.parametrize("ids", [[f"{k:04}" for k in range(30)], [*range(100, 130)]])
def test_ids_come_out_as_they_went_in(run, tmp_path, name, ids):
    data = samples.line(30).assign(ID=ids)
    (data.to_csv if name.endswith("csv") else data.to_excel)(name, index=False)
    assert run(f"fit m.sem {name} --id ID --na-values 9 --scores s.csv")[::2] == (0, "")
    assert pd.read_csv("s.csv", dtype=str)["ID"].to_list() == [*map(str, ids)]


def test_an_id_that_repeats_is_doubted(run):
    samples.line(30).assign(ID=["a", "b"] * 15).to_csv("ids.csv", index=False)
    assert "'ID' has repeated values" in run("fit m.sem ids.csv --id ID")[2]


def test_the_table_of_estimates_is_written_with_the_bootstraps_intervals(run):
    record = json.loads(run("fit m.sem d.csv --table t.csv --bootstrap 5 --json")[1])
    written = pd.read_csv("t.csv", index_col="path").loc["a"]
    assert written["se"] == pytest.approx(record["table"]["a"]["se"])
    assert written["bootstrap_se"] == pytest.approx(record["bootstrap"]["table"]["a"]["se"])


@pytest.mark.parametrize(
    ("rest", "words"),
    [
        ("--na-values=-99,9", "Repeat the flag"),
        ("--report r.docx", "HTML page"),
        ("--solver mine", "write 'mine.toml'"),
        ("--solver mine.toml", 'solver = "pyomo_sem.schur"'),
    ],
)
def test_plausible_slips_are_explained(run, tmp_path, rest, words):
    (tmp_path / "mine.toml").write_text('solver = "schur"')
    status, _, err = run(f"fit m.sem d.csv {rest}")
    assert status == 2
    assert words in err


@pytest.mark.parametrize("line", ["fit m.sem d.csv", "compare m.sem d.csv --solver ipopt,ipopt"])
def test_a_solvers_log_stays_out_of_the_json(run, line):
    status, out, err = run(f"{line} --json --solver-option print_level=5")
    assert (status, json.loads(out)["converged"]) == (0, True)
    assert "Number of Iterations" in err


def test_an_unconverged_fit_is_blamed_for_what_follows_from_it(run, tmp_path):
    (tmp_path / "m.sem").write_text(samples.LINE + "; X >= 1; 2*X <= 1")
    status, _, err = run("fit m.sem d.csv --bootstrap 5 --save m.fit")
    assert (status, "The bootstrap was left out" in err) == (1, True)
    assert "because it did not converge" in run("predict m.fit d.csv")[2]
