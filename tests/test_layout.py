"""The rules of docs/architecture.md that no linter checks."""

import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
MODULES = [file for file in (ROOT / "stochupd").rglob("*.py") if file.name != "__init__.py"]


def test_no_two_classes_share_a_name():
    sources = (file.read_text(encoding="utf-8") for file in (ROOT / "stochupd").rglob("*.py"))
    names = Counter(name for text in sources for name in re.findall(r"^class (\w+)", text, re.M))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_folder_holds_more_than_15_modules():
    sizes = Counter(file.parent for file in MODULES)
    assert [folder for folder, count in sizes.items() if count > 15] == []


def test_the_manual_shows_the_copula_that_is_tested():
    example = (ROOT / "tests" / "distributions" / "fgm_copula.py").read_text(encoding="utf-8")
    assert example in (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
