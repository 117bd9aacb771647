import re

from helpers import ROOT

ORDER = ["splines", "linalg", "problems", "galerkin", "meshes", "runs", "output", "training", "commands"]


def test_a_package_imports_only_from_those_before_it():
    for rank, package in enumerate(ORDER):
        texts = [path.read_text("utf-8") for path in (ROOT / "torch_radapt" / package).rglob("*.py")]
        imported = {name for text in texts for name in re.findall(r"^\s*(?:from|import) (?:\.{2,})?(\w+)", text, re.M)}
        assert texts and not imported & set(ORDER[rank + 1 :]), package
        assert ("lightning" in imported) == (package == "training")
