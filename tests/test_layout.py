import ast

import pytest
from helpers import ROOT

LAYERS = ["_compute", "_tomo", "_physics", "_model"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield (getattr(node, "module", None) or node.names[0].name).split(".")[0]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_below_it(layer):
    above = {*LAYERS[LAYERS.index(layer) + 1 :], "_odl", "_solvers", "_results", "_io", "_pipeline", "_cli"}
    above |= {"odl"} if layer in LAYERS[:4] else set()
    found = {(path.name, name) for path in (ROOT / "odl_spectral" / layer).rglob("*.py") for name in imports(path)}
    assert found and {pair for pair in found if pair[1] in above} == set()
