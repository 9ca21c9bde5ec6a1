import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from consumers.documents import charsets, nesting
from consumers.documents.content import main_text
from sketches.extension import byte_view
from tests.support.documents import Cluster, brief, page, prose

FRAME = prose(1, 2000)
LINKS = "".join(f'<li><a href="/{word}">{word}</a></li>' for word in FRAME.split()[:500])
CHINESE = "今天上午，市政府召开会议，讨论了新的交通计划。许多居民认为这个计划可以改善他们的生活。"
RUSSIAN = "Сегодня утром городской совет обсудил новый план развития транспорта и дорог. "


@pytest.mark.parametrize(
    "template",
    [
        f"<nav>{FRAME}</nav><div>@</div><footer>{FRAME}</footer>",
        f"<div>{FRAME}</div><main>@</main>",
        f"<div>{FRAME}</div><article>@</article>",
        f'<div>{FRAME}</div><div id="content">@</div>',
        f'<div class="left sidebar">{FRAME}</div><div class="has-sidebar">@</div>',
        f"<ul>{LINKS}</ul><div>@</div>",
        f"<script>{FRAME}</script><style>{FRAME}</style><!-- {FRAME} --><p hidden>{FRAME}</p>@",
        f'<div class="sidebar-layout"><aside>{FRAME}</aside><main>@</main></div>',
        f'<main><div class="comments"><article>{FRAME}</article></div>@</main>',
    ],
    ids=range(9),
)
def test_only_the_article_is_kept(template):
    article = prose(2, 60)
    html = template.replace("@", f"<h1>Title</h1><p>{article}</p>")
    assert main_text(html).split() == ["Title", *article.split()]


def test_an_empty_main_element_is_an_empty_page():
    assert main_text(f"<div>{FRAME}</div><main></main>").strip() == ""


def test_a_teaser_is_not_taken_for_the_article():
    html = f"<article>{prose(3, 30)}</article><div><h1>Title</h1>{FRAME}</div>"
    assert FRAME in main_text(html)


def test_words_end_at_blocks_and_not_at_markup():
    html = "<p><b>H</b>ello&nbsp;w&ouml;rld</p><p>one<br>two<table><td>3<td>4"
    assert main_text(html).split() == ["Hello", "wörld", "one", "two", "3", "4"]


def test_unrelated_pages_raise_nothing_and_near_copies_are_found(tmp_path):
    rng = np.random.default_rng(0)

    def chinese():
        return "".join(map(chr, 0x4E00 + rng.zipf(1.2, 600) % 3000))

    def arabic():
        return " ".join("".join(map(chr, rng.integers(0x628, 0x63B, 4))) for _ in range(300))

    texts = ["", "", " \n", "...", "!!!", "cat", "dog", chinese(), chinese(), arabic(), arabic()]
    pages = [page(number, text) for number, text in enumerate(texts)]
    for number in range(4):
        html = f"<header>{FRAME}</header><p>{prose(number + 10, 50) if number < 2 else ''}"
        pages.append(json.dumps({"id": f"html {number}", "html": html}).encode())
    cluster = Cluster(tmp_path)
    assert cluster.send_pages(*pages) == cluster.rejects == []
    copies = (
        page("zh", texts[7][:300] + "改动" + texts[7][305:]),
        page("ar", texts[9][20:] + " نهاية"),
    )
    assert brief(cluster.send_pages(*copies)) == [
        ("zh", "resembles", "7"),
        ("ar", "resembles", "9"),
    ]


@pytest.mark.parametrize(
    ("text", "codec", "label"),
    [
        (CHINESE * 3, "utf-8", "iso-8859-1"),
        (CHINESE * 3, "utf-16", None),
        (CHINESE * 3, "utf-16-be", None),
        (CHINESE * 3, "gb2312", None),
        (CHINESE * 1000, "gb2312", None),
        (CHINESE * 3, "gb2312", "utf-8"),
        ("朱镕基", "gbk", "GB2312"),
        ('<meta charset="koi8-r">Да', "koi8-r", None),
        ('<meta charset="utf-16">é', "utf-8", None),
        (RUSSIAN * 3, "cp1251", "rot13"),
        ("<p>plain words", "utf-16-le", None),
        ("ไทย", "cp874", "windows-874"),
        ("日本語", "iso2022_jp", "ISO-2022-JP"),
    ],
    ids=range(13),
)
def test_charsets(text, codec, label):
    assert charsets.decode(text.encode(codec), label, is_html=True) == text


@pytest.mark.parametrize(
    ("text", "codec"),
    [
        ("La bibliothèque a rouvert après l’été, et les élèves y sont déjà à l’étude.", "cp1252"),
        ("Die Brücke über den Fluß wird für größere Schiffe geöffnet.", "cp1252"),
        ("El año próximo habrá más trenes, según anunció la compañía. ¿Cuándo?", "cp1252"),
        ("A população não recebeu informações sobre as eleições de março.", "cp1252"),
        ("Färjan går två gånger om dagen från ön, även på söndagar.", "cp1252"),
        ("The café’s “special” costs £5 – or €6.", "cp1252"),
        ("Rada miasta zdecydowała, że most będzie zamknięty aż do września.", "cp1250"),
        ("Městská rada rozhodla, že příští týden uzavře starý most přes řeku.", "iso8859-2"),
        ("Belediye, köprünün yarın sabah trafiğe açılacağını duyurdu.", "cp1254"),
        ("Το δημοτικό συμβούλιο αποφάσισε να επισκευάσει τη γέφυρα.", "cp1253"),
        ("מועצת העיר החליטה לתקן את הגשר הישן לפני החורף.", "cp1255"),
        ("สภาเมืองตัดสินใจซ่อมสะพานเก่าก่อนฤดูฝน", "cp874"),
        (RUSSIAN, "cp1251"),
        (RUSSIAN, "koi8-r"),
        ("市議会は古い橋を修理することを決めました。", "shift_jis"),
        ("市議会は古い橋を修理することを決めました。", "euc_jp"),
        ("市議会は古い橋を修理することを決めました。", "iso2022_jp"),
        ("시의회는 오래된 다리를 수리하기로 결정했습니다.", "euc_kr"),
        ("市議會決定在冬天之前修理這座舊橋，居民都很高興。", "big5"),
    ],
    ids=range(19),
)
@pytest.mark.parametrize("head", ["", "<script>" + "x = 1; " * 20_000 + "</script>"], ids=len)
def test_undeclared_charsets(text, codec, head):
    html = f"{head}<p>{text}</p>"
    assert charsets.decode(html.encode(codec), is_html=True)[len(head) :] == f"<p>{text}</p>"


def test_the_country_of_a_site_settles_a_doubtful_charset():
    data = "Rīga".encode("cp1257")
    assert charsets.decode(data, is_html=False, url="https://example.lv:8080/a") == "Rīga"
    assert charsets.decode(data, is_html=False, url="https://example.fr/a.lv") == "Rîga"


@pytest.mark.parametrize(
    ("html", "cause"),
    [
        ("<div>" * 100_000, "512 elements deep"),
        ("<div/>" * 600, "deep"),
        ("<ul><li>" * 600, "deep"),
        ("<table><tr><td>" * 600, "deep"),
        ("<span><div></span>" * 600, "deep"),
        ("<b><div></b>" * 600, "deep"),
        ('<div title="</div>">' * 600, "deep"),
        ("<div><!-- </div> -->" * 600, "deep"),
        ("<p " + " ".join(f"a{n}" for n in range(600)) + ">", "512 attributes"),
        ("<!-- --!>" + "<div>" * 600, "deep"),
        ("".join(f"<body a{n}>" for n in range(600)), "512 attributes"),
        ("<br>" * 200_001, "200,000 elements"),
        ("<p>" + "".join(f"<b x={n}>" for n in range(400)) + "</p>" + "<p>x" * 999, "200,000"),
    ],
    ids=range(13),
)
def test_limits(html, cause):
    with pytest.raises(ValueError, match=cause):
        main_text(html)


@pytest.mark.parametrize(
    "html",
    [
        "<div>" * 500 + "x",
        "<p>x<img src=a><br>" * 2000,
        "<ul>" + "<li><a href=a>x" * 2000 + "</ul>x",
        "<table>" + "<tr><td><font size=2>x<td>y" * 2000,
        "<p><font face=a>x" * 2000,
        "<svg>" + "<path d=1 />" * 2000 + "</svg>x",
        "<script>" + "'<div>'" * 2000 + "</script>x",
    ],
    ids=range(7),
)
def test_sloppy_but_shallow_pages_pass(html):
    assert "x" in main_text(html)


PIECES = "< > </ <!-- --> = \" ' / x <a <b> </b> <p> <nav> <main> <svg> <script> <frameset> <td>"


@given(st.lists(st.sampled_from([*PIECES.split(), " ", "<div class=menu>"])).map("".join))
def test_any_markup_is_read_within_bounds(html):
    assert isinstance(main_text(html), str)
    # Interpreted, the scan raises IndexError where compiled code would read past the end.
    with np.errstate(all="ignore"):
        verdict = nesting._scan.py_func(byte_view(html.encode()), nesting._CODES, nesting._FLAGS)
        assert verdict == 0


@given(st.binary(max_size=200), st.sampled_from([None, "utf-16", "hex", "idna", "\0", "big5"]))
def test_any_bytes_give_text_or_a_reason(data, label):
    try:
        assert isinstance(charsets.decode(data, label, is_html=True), str)
    except ValueError as error:
        assert "not text" in str(error)
