import base64
import html
import os
import re
import shutil
from xml.etree import ElementTree

import matplotlib
import pyomo.environ as pyo
import pytest

import pyomo_sem as sem
from pyomo_sem.cli import main
from pyomo_sem.report import diagnostics, gallery
from tests import samples

# These keep Chromium from looking up its maker's hosts.
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def report(fit, folder):
    fit.report(folder / "report.html")
    return (folder / "report.html").read_text(encoding="utf-8")


def block(page, name):
    return html.unescape(re.search(f'<pre id="{name}">(.*?)</pre>', page, re.DOTALL)[1])


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(gallery, "gallery", lambda *_: [])


@pytest.fixture
def browser(optional):
    playwright, chromium = optional("playwright.sync_api"), shutil.which("chromium")
    if chromium is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("There is no chromium on PATH.")
    with playwright.sync_playwright() as driver:
        yield (running := driver.chromium.launch(executable_path=chromium, args=QUIET))
        running.close()


def test_in_a_browser_markup_is_text_and_nothing_is_requested(
    browser, oddly_named, odd_names, tmp_path
):
    assert "could not be drawn" not in report(oddly_named, tmp_path)
    address, requests, complaints = (tmp_path / "report.html").as_uri(), [], []
    page = browser.new_page(viewport={"width": 360, "height": 700})
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.goto(address)

    text = page.inner_text("body")
    assert [name for name in odd_names.values() if name not in text] == []
    misfit = oddly_named.residuals.pow(2).sum(axis=1)
    assert misfit.idxmax() in text
    assert page.locator("script, b, i, u, img:not(figure > img)").count() == 0
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert complaints == []
    assert page.evaluate("document.documentElement.scrollWidth") == 360

    images = page.evaluate("[...document.images].map(i => [i.src, i.naturalWidth])")
    assert len(images) > 10 and all(width > 0 for _, width in images)
    drawings = [ElementTree.fromstring(base64.b64decode(src.split(",")[1])) for src, _ in images]
    drawn = {element.text for svg in drawings for element in svg.findall(".//{*}text")}
    assert {odd_names["x3"], odd_names["x4"], odd_names["Pasteur"], misfit.idxmax()} <= drawn
    assert not any(svg.findall(".//{*}script") for svg in drawings)

    page.set_content(oddly_named._repr_html_())
    assert odd_names["x1"] in page.inner_text("table")
    assert page.locator("script, b, i, u, img").count() == 0


def test_report_holds_the_model_the_tables_and_their_notes(no_plots, fit_quietly, tmp_path):
    text, data = samples.LINE + " + t\na <= 0.4  # <binding>", samples.line(40)
    fit = fit_quietly(text, data, starts=2)
    page = report(fit, tmp_path)
    assert block(page, "written") == text
    assert block(page, "read") == sem.Model(text).equations(data).strip()
    titles = ["Estimates", "Equations", "Constraints", "Optima", "Fit", "Model"]
    assert re.findall("<h2>(.*)</h2>", page)[-7:-1] == titles
    for part in ["do not cover the estimator's bias", *fit.table_notes, sem.__version__]:
        assert part in html.unescape(page)
    assert f"<td>{fit.r_squared['y2']:.3f}</td>" in page


@pytest.mark.parametrize(
    "options",
    [
        {"weights": {"x4": 3.0}, "solver": "schur", "missing": "listwise", "na_values": [-9, "?"]},
        {"weights": "Wo", "weight_options": {"box": 2.0}, "solver_options": {"max_iter": 99}},
        {"estimator": "ml", "ml_options": {"se": "robust"}, "group": "sex", "equal": "loadings"},
    ],
)
@pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
def test_the_printed_call_repeats_the_fit(no_plots, fit_quietly, school, tmp_path, options):
    data = school[:60].assign(x5=school.x5.mask(school.index == 3, -9 * ("na_values" in options)))
    fit = fit_quietly("f =~ x4 + x5 + x6", data, **options)
    page = report(fit, tmp_path)
    names = {"sem": sem, "data": data, "text": block(page, "written")}
    exec(block(page, "call"), names)  # noqa: S102
    assert names["fit"].table().equals(fit.table())
    assert names["fit"]._results.options == fit._results.options
    assert "edited" not in page


def test_estimates_and_relations_come_before_the_listing(fit_quietly, tmp_path):
    page = report(fit_quietly("y1 ~ x1", samples.line(20)), tmp_path)
    assert page.index("<h2>Estimates") < page.index("<h2>Relations") < page.index("<h3>As read")


def test_an_edited_model_is_said_not_to_repeat(no_plots, tmp_path):
    problem = sem.Model(samples.LINE).build(samples.line(20), weights="W1")
    problem.pyomo.mine = pyo.Constraint(expr=problem.pyomo.p["a"] <= 0.4)
    assert "text alone cannot repeat this fit" in report(problem.solve(), tmp_path)


@pytest.mark.parametrize(
    ("name", "flaw"), [("unconverged", "NOT CONVERGED"), ("unidentified", "NOT IDENTIFIED")]
)
def test_a_bad_fit_says_so_first(no_plots, request, tmp_path, name, flaw):
    fit = request.getfixturevalue(name)
    page = html.unescape(report(fit, tmp_path))
    assert f"<title>{flaw}" in page
    assert page.index("do not rely") < page.index(fit.warnings[0]) < page.index("<dl>")
    view = html.unescape(fit._repr_html_())
    assert view.index(flaw) < view.index(fit.warnings[0]) < view.index("<table>")
    assert f"Status      {flaw}" in fit.summary()


def test_failed_replicates_are_among_the_warnings(no_plots, fit_quietly, tmp_path):
    # A resample without the one case that has d = 1 cannot be fitted.
    fit = fit_quietly("y1 ~ x1 + d", samples.line(30).assign(d=[1] + [0] * 29))
    with pytest.warns(sem.SemWarning, match="replicates failed"):
        resampled = fit.bootstrap(10)
    fit.report(tmp_path / "r.html", bootstrap=resampled)
    page = html.unescape((tmp_path / "r.html").read_text(encoding="utf-8"))
    assert page.index(resampled.warnings[0]) < page.index("<dl>")


def test_the_report_says_how_the_file_was_read(no_plots, fit_quietly, tmp_path):
    samples.line(30).to_csv(tmp_path / "d.csv", index_label="ID")
    data = sem.read_data(tmp_path / "d.csv", na_values=[-99], id_column="ID")
    page = html.unescape(report(fit_quietly(samples.LINE, data), tmp_path))
    assert "d.csv, read with na_values=['-99'], id_column='ID'" in page


def test_a_plot_that_fails_is_named_and_the_rest_is_kept(monkeypatch, school, tmp_path):
    def broken(*_):
        raise ValueError("<no ink>")

    monkeypatch.setattr(diagnostics, "draw_qq", broken)
    sem.Model("x4 ~ x5").fit(school).save(tmp_path / "saved")
    # The user's own style neither reaches the report nor is changed by it.
    with matplotlib.rc_context({"text.usetex": True}):
        page = report(sem.load(tmp_path / "saved"), tmp_path)
        assert matplotlib.rcParams["text.usetex"]
    assert re.findall("“(.*)” could not be drawn: (.*)<", page) == [
        ("Q-Q plot of x4", "&lt;no ink&gt;")
    ]
    assert re.findall('<img alt="(.*?)"', page) == [
        "Path diagram",
        "Standardised path diagram",
        "x4 against x5",
        "Residuals of x4",
        "The cases that fit worst",
    ]


def test_the_command_checks_the_path_before_it_fits(no_plots, tmp_path, monkeypatch, capfd):
    def run(line):
        with pytest.raises(SystemExit) as stopped:
            main(line.split())
        return stopped.value.code

    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.sem").write_text(samples.LINE)
    samples.line(30).to_csv("d.csv", index=False)
    assert run("fit m.sem d.csv --report r.html --solver-option max_iter=0") == 1
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "NOT CONVERGED" in page and "m.sem, d.csv" in page and tmp_path.name not in page
    assert run("example regression --report e.html") == 0 and (tmp_path / "e.html").exists()
    capfd.readouterr()
    monkeypatch.delattr(sem.Model, "fit")
    for path, message in (("nowhere/r.html", "no folder"), ("m.sem", "would overwrite")):
        assert run(f"fit m.sem d.csv --report {path}") == 2
        assert message in capfd.readouterr().err


def test_a_report_never_replaces_the_data(school, tmp_path):
    school.to_csv(path := tmp_path / "data.csv", index=False)
    before = path.read_bytes()
    with pytest.raises(sem.DataError, match="would overwrite the input"):
        sem.Model("x4 ~ x5").fit(path).report(path)
    assert path.read_bytes() == before
