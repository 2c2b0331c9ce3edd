"""The code in the README and the manual runs, their links lead somewhere, and tables are whole."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "examples/README.md", *sorted(ROOT.glob("docs/*.md"))]


def code(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "page"}
    for block in code(page):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def broken_tables(text):
    """The first line of each paragraph that has a table's row in it, and is not one whole table."""
    prose = re.sub(r"^```.*?^```", "", text, flags=re.DOTALL | re.MULTILINE)
    for paragraph in re.split(r"\n\s*\n", prose):
        lines = [line.strip() for line in paragraph.strip().splitlines()]
        if not any(line.startswith("|") for line in lines):
            continue
        rules = [i for i, line in enumerate(lines) if re.fullmatch(r"\|( *:?-+:? *\|)+", line)]
        closed = all(line.startswith("|") and line.endswith("|") for line in lines)
        widths = {len(re.findall(r"(?<!\\)\|", line)) for line in lines}  # in code spans too
        if rules != [1] or len(lines) < 3 or not closed or len(widths) > 1:
            yield lines[0]


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_tables_are_whole(page):
    assert not list(broken_tables(page.read_text("utf-8")))


def test_a_broken_table_is_noticed():
    header, rule, row = "| a | b |", "|---|--:|", r"| 1 | x \| y |"
    assert not list(
        broken_tables("\n".join(["Text.", "", header, rule, row, "", "```", row, "```"]))
    )
    for lines in [
        [header, row],
        [header, rule],
        [header, rule, "| 1 |"],
        [header, rule, "| 1 | `x | y` |"],
        [header, rule, row, "step 100: loss 3.2", row],
        [header, rule, row, "", row],
        [header, rule, row, header, rule, row],
    ]:
        assert list(broken_tables("\n".join(lines)))
