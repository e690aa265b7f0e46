import re
from pathlib import Path

from sweeps.study.messages import setting_keys

DOCS = Path(__file__).parents[3] / "docs"


def test_the_manual_lists_exactly_the_settings_that_exist():
    keys = setting_keys()
    settings = {key for key in keys if not any(other.startswith(f"{key}.") for other in keys)}
    section = (DOCS / "studies.md").read_text().partition("## Settings")[2].partition("\n## ")[0]
    first_cells = re.findall(r"^\| (`.*?) \|", section, flags=re.MULTILINE)
    assert set(re.findall(r"`(.+?)`", " ".join(first_cells))) == settings
