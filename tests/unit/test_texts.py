"""Text files and subtitles, however they were saved."""

import pytest

from cachefs._agent.web.texts import as_webvtt, decode

SUBRIP = "1\n00:00:01,500 --> 00:00:03,000\nOne\n1984\n\n2\n00:01:00,000 --> 01:00:00,250\nTwo\n"
WEBVTT = (
    "WEBVTT\n\n00:00:01.500 --> 00:00:03.000\nOne\n1984\n\n00:01:00.000 --> 01:00:00.250\nTwo\n"
)


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        *((name, "Łódź, 東京") for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32")),
        ("utf-16-le", "A lesson in Łódź"),
        ("cp1252", "Grüße aus München, schöne Straße"),
        ("cp1250", "Zażółć gęślą jaźń, Łódź jest piękna"),
        ("cp1251", "Привет, как дела? Это урок."),
        ("shift_jis", "こんにちは、今日の授業です。"),
        ("gbk", "这是今天的数学课。"),
    ],
)
def test_text_is_read_in_its_own_encoding(encoding, text):
    found = decode(f"{text}\r\n".encode(encoding))
    assert (found.text, found.is_certain) == (f"{text}\n", encoding.startswith("utf"))


def test_a_reader_can_choose_the_encoding_and_a_cut_spoils_nothing():
    assert decode(b"\xe9", "cp1251").text == "й"
    assert decode("é".encode(), "rot13").text == "é"
    assert decode("aé".encode()[:-1], is_whole=False) == ("a", "utf-8", True)


@pytest.mark.parametrize(
    "saved",
    [
        SUBRIP,
        SUBRIP.replace("\n\n", "\n"),
        SUBRIP.replace("\n", " \n\n"),
        SUBRIP.replace("1\n", "").replace("2\n", "").replace(",", "."),
        SUBRIP.replace("00:00:01,500 --> ", "0:0:1,5->").replace(",250", ",250 X1:1 X2:2"),
        SUBRIP.replace("Two", '{\\an8}<font color="red">Two</font>'),
        WEBVTT,
        WEBVTT.replace("\n\n00:01:00", "\n\nNOTE a remark\n\nname\n01:00"),
    ],
)
def test_subtitles_become_webvtt(saved):
    assert as_webvtt(saved) == WEBVTT


def test_subtitles_stay_text():
    converted = as_webvtt(SUBRIP.replace("Two", "<I>a</I> < b & <script>c --> d"))
    assert converted.endswith("\n<i>a</i> &lt; b &amp; &lt;script&gt;c --&gt; d\n")
