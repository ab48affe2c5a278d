"""What a search ignores, and the natural order."""

import random
import unicodedata

import pytest

from cachefs._agent.web.folding import fold, fold_long, natural_key, words_of


def finds(typed, name):
    assert fold_long(name.encode()) == fold(name.encode())
    return all(word in fold(name.encode()) for word in words_of(typed))


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("lodz", "Łódź.pdf"),
        ("ŁÓDŹ", "lodz.pdf"),
        ("lodz", unicodedata.normalize("NFD", "Łódź.pdf")),
        ("teacher's", "Teacher\u2019s guide.pdf"),
        ("teachers", "Teacher\xb4s guide.pdf"),
        ("hawai'i", "Hawai\u02bbi"),
        ('"a-b"...', "“a—b”…"),
        ("week-2", "Week_2"),
        ("*.pdf", "a.pdf"),
        ("Biology: what is a cell?", "Biology - What is a cell.mp4"),
        ("(guide), part 2.", "Guide part 2 of 3"),
        ("日本\u3001歴史\u3002", "日本の歴史"),
        ("strasse", "STRAẞE"),
        ("oeuvre smorrebrod aesir thor dakovo", "Œuvre Smørrebrød Æsir Þór Đakovo"),
        ("istanbul isik", "İSTANBUL \u0131ş\u0131k"),
        ("tieng viet", "Tiếng Việt"),
        ("елка", "Ёлка"),
        ("οδος", "ΟΔΌΣ"),
        ("数学", "高中数学课本"),
        ("ひらがな", "ﾋﾗｶﾞﾅ"),
        ("คณิต", "วิชาคณิตศาสตร์"),
        ("수학", unicodedata.normalize("NFD", "중학교수학")),
        ("كتاب 3", "کِتَـاب ٣"),
        ("office 12", "o\ufb03\xadce \uff11\uff12"),
    ],
)
def test_a_search_finds_what_people_type(typed, name):
    assert finds(typed, name)


@pytest.mark.parametrize(
    ("typed", "name"),
    [("?", "a"), ("数学", "树学"), ("c++", "c"), ("a.txt", "a b.txt"), ("किताब", "कातिब")],
)
def test_other_words_stay_apart(typed, name):
    assert not finds(typed, name)


def test_the_natural_order():
    names = "1", "02", "2", "10", "9" * 40, "a.txt", "a 2.txt", "A 10.txt", "Éa", "eb", "Łódź", "m"
    names = [name.encode() for name in (*names, "Яблоко", "ящик")] + [b"\xff"]
    assert sorted(random.Random(0).sample(names, len(names)), key=natural_key) == names
