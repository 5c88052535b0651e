import re

import pytest
from helpers import ROOT

import odl_spectral as osp

PACKAGE = ROOT / "odl_spectral"


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
@pytest.mark.slow
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)), variables)
    assert (variables["x"] - variables["truth"]).norm() < 0.4 * variables["truth"].norm()


def test_every_public_name_is_documented_and_nothing_else_is_public():
    text = (ROOT / "docs" / "python.md").read_text("utf-8")
    assert [name for name in osp.__all__ if f"`{name}`" not in text or not getattr(osp, name).__doc__] == []
    assert sorted(name for name in dir(osp) if not name.startswith("_")) == sorted(osp.__all__)


def test_the_api_reference_has_every_public_name_once():
    listed = re.findall(r"\.\. auto\w+:: (\w+)", (ROOT / "docs" / "api.rst").read_text("utf-8"))
    assert sorted(listed) == sorted(osp.__all__)


def test_what_the_contributing_page_points_to_is_there():
    text = (ROOT / "docs" / "contributing.md").read_text("utf-8")
    paths = re.findall(r"`((?:_|tests/|benchmarks/)[\w/]*(?:/|\.py))`", text)
    assert [path for path in paths if not (ROOT / path).exists() and not (PACKAGE / path).exists()] == []
    places = re.findall(r"`(\w+)` in `(_[\w/]+\.py)`", text)
    assert len(places) > 12
    for name, path in places:
        assert re.search(rf"^(def |class )?{name}\b", (PACKAGE / path).read_text("utf-8"), re.MULTILINE), name


def test_every_example_is_in_the_gallery_with_its_picture():
    text = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    names = [path.stem for path in (ROOT / "examples").glob("*.py")]
    assert names and [n for n in names if f"examples/{n}.py" not in text or f"pictures/{n}.png" not in text] == []
