import os
import re
import sys
from importlib.util import find_spec

import pytest

from tests.helpers import ROOT, for_release, output_of

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = [page for page in PAGES if "```py" in page.read_text("utf-8")]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def name(path):
    return path.name


@pytest.mark.slow
@pytest.mark.parametrize("page", for_release(EXAMPLES, *EXAMPLES[1:]), ids=name)
def test_examples_run_and_print_what_they_say(page):
    for module in ("gpjax", "jaxopt", "nemos", "numpyro", "sklearn"):
        if module in page.read_text("utf-8") and find_spec(module) is None:
            pytest.skip("needs the dev extra")
    headless = os.environ | {"MPLBACKEND": "agg"}
    output = output_of(sys.executable, "-m", "tests.run_page", page, env=headless)
    assert output.endswith(f"ran {page.read_text('utf-8').count('```py')}\n")


def test_the_reference_is_made_from_the_docstrings():
    from docs import make_reference

    stored = make_reference.PAGE.read_text("utf-8")
    assert stored == make_reference.page(), "run python -m docs.make_reference"


def test_links_lead_somewhere():
    for page in PAGES + NOTEBOOKS:
        for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
            target = page.parent / (file or page.name)
            assert target.exists(), (page.name, file)
            if anchor:
                heading = f"# {anchor.replace('-', ' ')}\n"
                text = target.read_text("utf-8").lower().replace("`", "")
                text = text.replace("(", "").replace(")", "")
                assert heading in text, (page.name, anchor)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
@pytest.mark.release
def test_notebooks_run_and_are_stored_with_their_figures(path):
    nbclient = pytest.importorskip("nbclient", reason="needs the dev extra")
    import nbformat

    def figures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, as_version=4)
    stored = figures(notebook)
    nbclient.NotebookClient(notebook, timeout=900, resources={"metadata": {"path": ROOT}}).execute()
    assert figures(notebook) == stored > 0
