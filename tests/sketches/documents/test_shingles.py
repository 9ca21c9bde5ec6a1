import re
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketches.documents import Shingler
from sketches.documents._characters import normalise


def hashes(text, width=5):
    return set(Shingler(width).hashes(text).tolist())


def exact(text, width):
    words = re.findall(r"[中文]|[^\W中文]+", text.lower())
    starts = range(max(len(words) - width + 1, bool(words)))
    return {tuple(words[at : at + width]) for at in starts}


texts = st.text("abB_1éж中文 ,\n—", max_size=60)


@given(texts, texts, st.integers(1, 5))
def test_sets_are_those_of_the_words(a, b, width):
    ours = Shingler(width).hashes_of_each([a, "", b, a + b])
    assert all((each[1:] > each[:-1]).all() for each in ours)
    assert [len(each) for each in ours] == [len(exact(t, width)) for t in (a, "", b, a + b)]
    assert len(set(ours[0]) & set(ours[3])) == len(exact(a, width) & exact(a + b, width))


@pytest.mark.parametrize(
    ("a", "b"),
    [
        ("Straße, ÉCOLE!", "strasse e\u0301cole"),
        ("ﬁne ＡＢＣ", "fine abc"),
        ("co\u00adoperate zero\u200bwidth", "cooperate zerowidth"),
        ("كَتَبَ الـــولد", "كتب الولد"),
        ("今天，天气 很好。", "今天天气很好"),
        ("lone \ud800 surrogate", "lone surrogate"),
    ],
)
def test_spellings_of_one_text_agree(a, b):
    assert hashes(a) == hashes(b) != set()


@pytest.mark.parametrize(("a", "b"), [("cat", "dog"), ("a b", "b a"), ("ab", "a b"), ("कि", "की")])
def test_different_short_texts_differ(a, b):
    assert len(hashes(a) | hashes(b)) == 2


def test_scripts_without_spaces_are_cut_by_character():
    assert len(hashes("一二三四五六七")) == 3
    assert len(hashes("กขคงจฉชซญดตถ")) == 3


@given(
    st.text("e\u0301\u0323한\u1112\u1161\u11abｶﾞ ", min_size=40, max_size=80), st.integers(180, 256)
)
def test_normalising_in_pieces_changes_nothing(text, before):
    text = "é" * before + " ".join(text[at : at + 20] for at in range(0, len(text), 20))
    assert normalise(text).decode() == unicodedata.normalize("NFKC", text).casefold()


def test_long_repetitive_text():
    assert len(hashes("a b " * 300_000)) == 2
    assert len(hashes("a" + "\u0301\u0323" * 200_000)) == 1


def test_misuse_is_named():
    with pytest.raises(TypeError, match="must be a str, not bytes"):
        Shingler().hashes(b"raw")
    with pytest.raises(TypeError, match="several texts"):
        Shingler().hashes_of_each("one")
    with pytest.raises(ValueError, match="width"):
        Shingler(0)
