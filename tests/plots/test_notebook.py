"""What Jupyter shows."""

import base64
import io
import re

import pytest
from PIL import Image

from dolfinx_tamed.plots import figures
from dolfinx_tamed.plots.layout import grid
from dolfinx_tamed.sampling.results import Result
from dolfinx_tamed.tables import as_text


class New(Result):
    command = "new"

    def summary(self):
        return {}

    def __str__(self):
        table = as_text({"the name": ["<b>a  b</b>", "c"], "mean": [0.5, None]})
        return f"2 <i>paths\n{table}\nThe end."


@pytest.fixture
def drawable(monkeypatch):
    monkeypatch.setitem(figures._FIGURES, "new", lambda *_: grid(1, size=(6, 4))[0])
    return New()


def test_a_new_result_shows_its_escaped_table_and_its_figure(drawable):
    page = drawable._repr_html_()
    cells = ["the name", "mean", "&lt;b&gt;a  b&lt;/b&gt;", "0.5", "c", "-"]
    assert re.findall(r"<t[hd]>(.*?)</t", page) == cells
    assert re.findall(r"<pre.*?>(.*?)</pre>", page) == ["2 &lt;i&gt;paths", "The end."]
    picture = base64.b64decode(re.search(r'base64,(.*?)"', page)[1])
    assert picture == drawable.plot()._repr_png_()
    assert Image.open(io.BytesIO(picture)).size == (780, 520)


def test_the_table_shows_without_a_figure():
    page = New()._repr_html_()
    assert "<td>0.5</td>" in page and "cannot be drawn" in page and "<img" not in page


def test_a_results_pdf_has_truetype_fonts(drawable, tmp_path):
    drawable.plot(tmp_path / "a.pdf")
    content = (tmp_path / "a.pdf").read_bytes()
    assert b"/FontFile2" in content and b"/Type3" not in content
