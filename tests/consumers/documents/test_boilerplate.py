"""Which text of a page counts, and what happens when there is next to none."""

import json
from pathlib import Path

import msgspec
import pytest

from consumers.core.messages.duplicates import DuplicateAlert
from consumers.documents.content import main_text
from tests.support.documents import CONFIG, LAYOUTS, Cluster, brief, page, prose
from tests.support.tools import cli

RELEASED = Path(__file__).parents[2] / "fixtures/documents/html-pages-1.msgpack"
STORY, OTHER = prose(1, 80), prose(2, 400)
SHELL = "<div id=app></div><p>Please turn on JavaScript to see this page.</p>"


def html_page(name, html):
    return json.dumps({"id": name, "html": html}).encode()


@pytest.mark.parametrize("heading", ["<h1>Title</h1>", "<h2>Title</h2>", ""])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_wrapper_keeps_its_article(layout, heading):
    text = main_text(LAYOUTS[layout].replace("@", f"{heading}<p>{STORY}</p>"))
    assert STORY in text
    assert "Section 3" not in text


@pytest.mark.parametrize("head", ['<script src="a.js" />', "<title/>", "<iframe />"])
def test_xhtml_may_close_any_element_in_its_tag(head):
    assert main_text(f"<head>{head}</head><body><p>{STORY}</p></body>").split() == STORY.split()


def test_copies_match_across_layouts_and_neighbours_do_not(tmp_path):
    pages = []
    for number, layout in enumerate(LAYOUTS.values()):
        for name, text in (("copy", OTHER), ("own", prose([3, number], 80))):
            html = layout.replace("@", f"<h2>Title</h2><p>{text}</p>")
            pages.append(html_page(f"{name} {number}", html))
    found = {(later, earlier) for later, _, earlier in brief(Cluster(tmp_path).send_pages(*pages))}
    assert found == {(f"copy {a}", f"copy {b}") for a in range(len(LAYOUTS)) for b in range(a)}


@pytest.mark.parametrize(
    "template",
    [
        f'@<div class="right-sidebar"><h2>About</h2>{OTHER}</div>',
        f'<div class="left-sidebar">{OTHER}</div><article>@</article>',
        f'<div class="left-sidebar">{OTHER}</div><main>@</main>',
        f'<div class="wrap right-sidebar">@<div class="sidebar">{OTHER}</div></div>',
        f'<div class="comments-open">@</div><div id="comments">{OTHER}</div>',
        f"<header><h1>Site</h1>{OTHER}</header>@",
        f'<div role="main"></div><main><div class="site-x-header">@</div></main><nav>{OTHER}</nav>',
        f'<div style="display:none">@</div><footer>{OTHER}</footer>',
    ],
    ids=range(8),
)
def test_a_long_frame_does_not_pass_for_a_wrapper(template):
    html = template.replace("@", f"<h1>Title</h1><p>{STORY}</p>")
    assert main_text(html).split() == ["Title", *STORY.split()]


@pytest.mark.parametrize(
    "part",
    [
        '<section id="setting-cookies">@</section>',
        '<section id="syntax"><section id="comments">@</section></section>',
        '<aside class="footnote">@</aside>',
        '<div class="listing"><div class="content">@</div></div>',
        "<article>@</article>",
    ],
)
def test_no_part_of_an_article_is_taken_for_a_frame_or_for_the_whole(part):
    text = main_text(f"<h2>Title</h2><p>{OTHER}</p>" + part.replace("@", STORY))
    assert text.split() == ["Title", *OTHER.split(), *STORY.split()]


@pytest.mark.parametrize(
    "html",
    [
        SHELL,
        f'<div id="app"></div><div class="cookie-law-info">{OTHER}</div>',
        f'<h1>Photo</h1><img src=a><div class="footer-left">{OTHER}</div>',
        "<frameset><frame src=a></frameset>",
    ],
    ids=range(4),
)
def test_a_page_with_almost_no_text_is_counted_and_matches_nothing(tmp_path, html):
    cluster = Cluster(tmp_path)
    cluster.send_pages(html_page("a", STORY))
    # The empty version also takes the place of the one that had the story.
    assert cluster.send_pages(html_page("a", html), html_page("b", html), page("c", STORY)) == []
    assert cluster.count("documents_empty") == 2


@pytest.mark.parametrize("width", [2, 5, 12])
def test_twenty_words_are_enough(tmp_path, width):
    cluster = Cluster(tmp_path, shingle_words=width)
    pages = [html_page(f"{n}{copy}", prose(n, n)) for n in (19, 20) for copy in "ab"]
    assert brief(cluster.send_pages(*pages)) == [("20b", "resembles", "20a")]


def test_replay_reports_pages_with_almost_no_text(tmp_path):
    (tmp_path / "pages.toml").write_text(CONFIG.replace("$TOPIC", "pages"))
    for name in "abc":
        (tmp_path / f"{name}.html").write_text(SHELL)
    done = cli("replay", "-c", tmp_path / "pages.toml", tmp_path)
    assert (done.returncode, done.stdout) == (0, "")
    assert 'page "a.html" has almost no text' in done.stderr
    assert "3 pages in all had almost no text" in done.stderr


def test_pages_that_version_1_extracted_and_stored_still_match(tmp_path):
    """The state holds stories 0 to 3, each from another template, and story 0 as text."""
    table, alert = msgspec.msgpack.decode(RELEASED.read_bytes())
    cluster = Cluster(tmp_path)
    cluster.tables[0].write(table)
    cluster.restart()
    cluster.logs[0].append(None)
    cluster.now_ms += 1
    pages = []
    for n in range(4):
        story = f"<h1>Story {n}</h1><p>Café {prose([9, n], 60)}<p>{prose([10, n], 60)}"
        pages.append(html_page(f"new {n}", LAYOUTS["wordpress"].replace("@", story)))
    found = {(one["id"], one["match"]): one for one in cluster.send_pages(*pages)}
    assert set(found) == {("new 0", "old text"), *((f"new {n}", f"old {n}") for n in range(4))}
    assert found["new 0", "old 0"] == {**alert, "id": "new 0"}
    assert {one["resemblance"] for one in found.values()} == {1}
    assert msgspec.to_builtins(msgspec.convert(alert, DuplicateAlert)) == alert
