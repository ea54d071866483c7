import pytest

from stochupd.core.errors import InputError
from stochupd.io.toml import read_toml
from tests.io.files import save


@pytest.mark.parametrize("line_end", ["\r\n", "\r\r\n", "\r"])
@pytest.mark.parametrize(
    ("encoding", "title"),
    [
        ("utf-8-sig", "Brücke 橋"),
        ("utf-16", "Brücke 橋"),
        ("cp1252", "Brücke"),
        ("cp932", "橋脚の実験"),
    ],
)
def test_encodings_and_line_ends(tmp_path, encoding, title, line_end):
    text = f'title = "{title}"\n[model]\nm = 1.5\n'
    path = save(tmp_path, text.replace("\n", line_end), encoding=encoding)
    assert read_toml(path) == {"title": title, "model": {"m": 1.5}}


def test_no_break_spaces_from_a_web_page(tmp_path):
    assert read_toml(save(tmp_path, "seed\xa0=\xa01\n")) == {"seed": 1}


def test_a_doubtful_code_page_matters_only_outside_comments(tmp_path):
    assert read_toml(save(tmp_path, "# 桥墩试验\nseed = 1\n", encoding="gbk")) == {"seed": 1}
    with pytest.raises(InputError, match="Save it as UTF-8"):
        read_toml(save(tmp_path, 'title = "桥墩试验"\n', encoding="gbk"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (r'file = "C:\Users\me\a.csv"', 'line 2.*Write "C:/Users/me/a.csv"'),
        (r'file = "data\tests.csv"', 'line 2.*Write "data/tests.csv"'),
        (r'motion = { file = "records\north" }', 'line 2.*Write "records/north"'),
        (r'python = "models\frame.py:run"', 'Write "models/frame.py:run"'),
        ("file = “a.csv”", "line 2.*typographic quote"),
        ('file = "a.csv”', "typographic quote"),
        ("m = 1,5", "decimal point"),
        ("```", "Delete the lines"),
        ("m = " + "[" * 5000, "not valid TOML"),
        ("#" * (1 << 20), "the limit is 1 MiB"),
    ],
    ids=lambda value: value[:20],
)
def test_slips_get_their_remedy(tmp_path, line, message):
    with pytest.raises(InputError, match=message):
        read_toml(save(tmp_path, f"seed = 1\n{line}\n"))


def test_backslashes_that_are_meant_stay(tmp_path):
    text = r"""file = 'data\tests.csv'  # not "data\tests.csv"
        table = "data\\runs.csv"
        title = "“One”\ntwo \u00e9"
    """
    found = read_toml(save(tmp_path, text))
    assert found == {"file": r"data\tests.csv", "table": r"data\runs.csv", "title": "“One”\ntwo é"}
