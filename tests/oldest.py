"""Print the requirements of `make test-oldest`: the floors that users meet, and test tools."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
extras = project["optional-dependencies"]

for requirement in project["dependencies"] + extras["ax"] + extras["openmdao"] + extras["plot"]:
    print(requirement.replace(">=", "=="))
for requirement in extras["simulators"] + extras["dev"]:
    # NeuralFoil needs NumPy 2, so the tests of the airfoil skip.
    if not requirement.startswith(("botorch_nlc", "neuralfoil", "mypy", "ruff")):
        print(requirement)
