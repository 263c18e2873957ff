import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "botorch_nlc"
LAYERS = ["interfaces", "plotting", "loop", "storage", "search", "termination", "problem"]
LAYERS += ["optim", "acquisition", "models", "gp", "constraints", "linalg"]


def depth(name):
    """Whatever is not listed lies at the bottom."""
    return LAYERS.index(name) if name in LAYERS else len(LAYERS)


def test_imports_point_only_downward():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = depth(path.relative_to(PACKAGE).with_suffix("").parts[0])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("botorch_nlc"):
                assert depth(node.module.split(".")[1]) >= own, (path.name, node.module)
