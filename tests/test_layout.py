import ast
from graphlib import TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "botorch_nlc"
LAYERS = ["interfaces", "plotting", "loop", "storage", "search", "termination", "problem"]
LAYERS += ["optim", "acquisition", "models", "gp", "formulas", "constraints", "linalg"]
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text("utf-8"))
    )
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """The modules of ours that one imports, anywhere in its text."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.ImportFrom) and node.module in MODULES:
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield name if name in MODULES else node.module


def depth(module):
    """Whatever is not listed lies at the bottom."""
    name = module.split(".")[1]
    return LAYERS.index(name) if name in LAYERS else len(LAYERS)


def test_imports_point_only_downward():
    for module in set(MODULES) - {"botorch_nlc"}:
        assert all(depth(other) >= depth(module) for other in imports(module)), module


def test_no_import_runs_in_a_circle():
    order = TopologicalSorter({module: set(imports(module)) for module in MODULES}).static_order()
    assert set(order) == set(MODULES)


def test_the_fronts_leave_the_private_members_of_a_run_alone():
    for module in filter(lambda name: ".interfaces" in name, MODULES):
        for node in ast.walk(MODULES[module]):
            if isinstance(node, ast.Attribute) and node.attr.startswith("_"):
                owner = ast.unparse(node.value)
                assert not owner.endswith(("optimizer", "session", "draft")), (module, node.attr)
