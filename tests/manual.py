"""The Python examples in the README and the docs."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"


def examples(page, legacy=False):
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    return "\n".join(block for block in blocks if ("import dolfin as" in block) == legacy)


def run_all(real_elements=True):
    """Each page but the tutorial continues the README's script, whose picture is drawn once."""
    script = examples(PAGES[0])
    for page in PAGES[1:]:
        if "real_element" in examples(page) and not real_elements:
            continue
        if examples(page) and page != TUTORIAL:
            print("==", page.name, flush=True)
            exec(compile(script + "\n" + examples(page), page.name, "exec"), {})
            script = re.sub(r"(?m)^tv\.plot.*", "", script)
