"""Real pages from Debian's documentation packages, and where each template keeps its article.

The XPaths were read off the templates, and lxml applies them. So no extractor has a say in what
the main text of a page is.
"""

import random
import re
import subprocess
from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import NamedTuple

import lxml.html

_MAIN = "//*[@role='main']"
_DOCBOOK = "/html/body/div[not(starts-with(@class, 'nav') or @class='footer')]"
# Package: the folder of its pages, and the element that holds the article.
SITES = {
    "ant-doc": ("manual/Tasks", "/html/body"),
    "apache2-doc": ("manual/en", "//*[@id='page-content']"),
    "asymptote-doc": ("html", "/html/body/div[1]"),
    "bird2-doc": ("bird2", "/html/body"),
    "cargo-doc": ("doc", "//*[@id='main-content']"),
    "cmake-doc": ("html", _MAIN),
    "cppreference-doc-en-html": ("en", "//*[@id='mw-content-text']"),
    "debian-policy": ("policy.html", _MAIN),
    "debian-reference-ja": ("debian-reference", _DOCBOOK),
    "erlang-doc": ("html", "//*[@id='content']"),
    "exim4-doc-html": ("spec_html", "//*[@id='chapter']"),
    "git-doc": ("git-doc", "//*[@id='content']"),
    "imagemagick-6-doc": ("www", "//main"),
    "libcommons-lang3-java-doc": ("api", "//main"),
    "libeigen3-doc": ("html", "//*[@class='contents']"),
    "libglib2.0-doc": ("html", _DOCBOOK),
    "libgtk-4-doc": ("gtk4", "//*[@id='main']"),
    "libxml2-doc": ("html", "//td[@bgcolor='#fffacd'][p]"),
    "maint-guide-ru": ("html", _DOCBOOK),
    "mkdocs-doc": ("html", _MAIN),
    "nodejs-doc": ("api", "//*[@id='apicontent']"),
    "ntpsec-doc": ("html", "//*[@id='content']"),
    "postfix-doc": ("html", "/html/body"),
    "postgresql-doc-15": ("html", _DOCBOOK),
    "python-attr-doc": ("html", _MAIN),
    "python-django-doc": ("html", "//*[@class='yui-g']"),
    "python-sqlalchemy-doc": ("html", "//*[@id='docs-body']"),
    "python3.11-doc": ("html", _MAIN),
    "shorewall-doc": ("html", _DOCBOOK),
    "sqlite3-doc": ("sqlite3", "//*[@class='fancy']"),
    "tomcat10-docs": ("docs", "//*[@id='content']"),
    "wireshark-doc": ("wsug_html_chunked", _DOCBOOK),
    "zsh-doc": ("html", "/html/body/div[1]"),
}
SLOT = "@@article@@"
_MAX_BYTES = 200_000
_MIN_PROSE = 500  # Letters and digits: about 100 words.
_MIN_PARAGRAPH = 40


class Page(NamedTuple):
    site: str
    name: str
    html: str
    template: str  # The page with SLOT in place of its article.
    article: str  # As HTML.
    text: str  # All the text of the article.
    prose: list[str]  # Its paragraphs and listings that are not mostly links, squeezed.


def squeezed(text: str) -> str:
    """Only the letters and digits, since extractors differ in spacing and bullets."""
    return re.sub(r"[\W_]+", "", text).lower()


def fetch(folder: Path) -> None:
    """Unpack the packages that are not there yet. Nothing is installed."""
    folder.mkdir(parents=True, exist_ok=True)
    for package in SITES:
        if not (folder / package).exists():
            subprocess.run(["apt-get", "download", "-qq", package], cwd=folder, check=True)
            (archive,) = folder.glob(f"{package}_*.deb")
            subprocess.run(["dpkg-deb", "-x", archive, folder / package], check=True)
            archive.unlink()


def sample(folder: Path, per_site: int, seed: int) -> Iterator[Page]:
    for site, (inner, xpath) in SITES.items():
        paths = sorted(p for p in (folder / site).rglob("*.html") if f"/{inner}/" in p.as_posix())
        random.Random(seed).shuffle(paths)
        seen: set[str] = set()
        for path in paths:
            if path.is_symlink() or not 0 < path.stat().st_size <= _MAX_BYTES:
                continue
            page = _read(site, path.relative_to(folder).as_posix(), path.read_bytes(), xpath)
            if page and page.text not in seen:
                seen.add(page.text)
                yield page
            if len(seen) == per_site:
                break


def _read(site: str, name: str, data: bytes, xpath: str) -> Page | None:
    try:
        html = data.decode()
    except UnicodeDecodeError:
        html = data.decode("cp1252", "replace")
    root = lxml.html.document_fromstring(html.encode(), lxml.html.HTMLParser(encoding="utf-8"))
    if len(found := root.xpath(xpath)) != 1:
        return None
    holder = found[0]
    for script in holder.xpath(".//script | .//style"):
        script.drop_tree()
    prose = []
    for block in holder.xpath(".//p | .//pre"):
        text = squeezed(block.text_content())
        linked = squeezed("".join(block.xpath(".//a[@href]//text()")))
        if len(text) >= max(_MIN_PARAGRAPH, 2 * len(linked)):
            prose.append(text)
    if sum(map(len, prose)) < _MIN_PROSE:
        return None
    article = escape(holder.text or "") + "".join(map(_markup, holder))
    text = " ".join(holder.itertext())
    holder[:], holder.text = [], SLOT
    return Page(site, name, html, _markup(root), article, text, prose)


def _markup(element: lxml.html.HtmlElement) -> str:
    return str(lxml.html.tostring(element, encoding="unicode"))
