"""Every Python block of the README and the manual runs. The blocks of a page follow on from each other."""

import re
import textwrap
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^ *```(?:python3?|py)\b.*?\n(.*?)^ *```", re.MULTILINE | re.DOTALL | re.IGNORECASE)


def blocks(page):
    """Each compiled with its page's name and line numbers, for the traceback."""
    text = page.read_text()
    for match in BLOCK.finditer(text):
        yield compile("\n" * text.count("\n", 0, match.start(1)) + textwrap.dedent(match[1]), page, "exec")


def run(page):
    namespace = {"__name__": "__main__"}
    for block in blocks(page):
        exec(block, namespace)
    return namespace


PAGES = [CHECKOUT / "README.md", *sorted(CHECKOUT.glob("docs/**/*.md"))]


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name)
def test_the_blocks_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(page).keys() > {"__name__", "__builtins__"}


def test_blocks_share_their_names_and_a_failure_points_at_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\na = 0\n```\n```sh\nls\n```\n- Then:\n  ```python\n  1 / a\n  ```\n")
    with pytest.raises(ZeroDivisionError) as caught:
        run(page)
    assert (caught.traceback[-1].path, caught.traceback[-1].lineno + 1) == (page, 9)
    assert any(blocks(CHECKOUT / "README.md"))
