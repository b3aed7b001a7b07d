import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "torchkmu"
MAY_IMPORT = {
    "_compute": {"_compute"},
    "_search": {"_search", "_compute"},
    "_entry": {"_entry", "_search", "_compute"},
    "_front": {"_front", "_entry", "plot"},
    "plot": {"plot", "_entry"},
}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_down(layer):
    trees = [ast.parse(file.read_text()) for file in (PACKAGE / layer).rglob("*.py")]
    imports = [n.module for tree in trees for n in ast.walk(tree) if isinstance(n, ast.ImportFrom)]
    used = {module.split(".")[1] for module in imports if module.startswith("torchkmu.")}
    assert used
    assert used <= MAY_IMPORT[layer]
