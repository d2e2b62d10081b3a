"""The manual's links resolve, its index is complete, and the source that it names exists."""

import re
from functools import cache

from tests.command import PROJECT

DOCS = PROJECT / "docs"
INDEX = DOCS / "README.md"
PAGES = [PROJECT / "README.md", *sorted(DOCS.glob("*.md"))]
SOURCE_FOLDERS = "lsrd", "codecs", "tests", "examples", "benchmarks", "scripts"


@cache
def prose(page):
    """Return a page's text without its code blocks."""
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(), flags=re.S | re.M)


def links(page):
    """Yield the file and the anchor of each link in a page that stays inside the project."""
    for target in re.findall(r"\]\(([^)]+)\)", prose(page)):
        if "://" not in target:
            path, _, anchor = target.partition("#")
            yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    """Return the anchors that GitHub gives a page's headings, and those written in HTML."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    slugs = {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}
    return slugs | set(re.findall(r'<a id="(.*?)">', prose(page)))


def code_spans(text):
    return re.findall(r"`([^`]+)`", text)


def test_every_link_and_anchor_resolves():
    broken = [
        f"{page.name}: {path.name}#{anchor}"
        for page in PAGES
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert broken == []


def test_the_index_lists_every_page():
    listed = {path for path, _ in links(INDEX)}
    assert [page.name for page in PAGES if page not in {INDEX, *listed}] == []


def test_every_source_file_that_a_page_names_exists():
    """A path may leave out its first folders, as `wire.py` does."""
    sources = [path for folder in SOURCE_FOLDERS for path in (PROJECT / folder).rglob("*")]
    sources += [*PROJECT.glob("*.py"), *(PROJECT / folder for folder in SOURCE_FOLDERS)]
    source_path = rf"[\w/]+\.(py|c|h|lua|js)|({'|'.join(SOURCE_FOLDERS)})/[a-z_/]*"
    named = [
        (page.name, span)
        for page in PAGES
        for span in code_spans(prose(page))
        if re.fullmatch(source_path, span)
    ]
    endings = {"/".join(each.parts[at:]) for each in sources for at in range(len(each.parts))}

    assert ("datagram.md", "lsrd/forwarding/table.py") in named
    assert [(page, span) for page, span in named if span.rstrip("/") not in endings] == []


def test_each_function_on_the_path_of_a_datagram_is_in_the_file_beside_it():
    rows = re.findall(r"^\| `(lsrd/.*?)` \| (.*?) \|", prose(DOCS / "datagram.md"), re.M)
    missing = [
        f"{file}: {name}"
        for file, functions in rows
        for function in code_spans(functions)
        for name in function.split(".")
        if not re.search(rf"\b(def|class|int|long) {name}[(:]", (PROJECT / file).read_text())
    ]
    assert rows
    assert missing == []
