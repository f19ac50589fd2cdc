"""The package as others meet it: its wheel, its public names and its layers."""

import ast
import os
import re
import subprocess
import sys
import zipfile

from conftest import ROOT

import icjm_utils as icjm

LAYERS = ["errors", "files", "cohort", "model", "prediction", "schedule", "fit", "study", "figures", "report"]


def test_readme_example_runs_from_the_wheel_in_an_empty_folder(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path],
        cwd=ROOT,
        check=True,
    )
    [wheel] = tmp_path.glob("*.whl")
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    (tmp_path / "empty").mkdir()
    [example] = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    checks = f"""
assert icjm.__file__.startswith({str(tmp_path / "site")!r})
assert fit.converged and plan.times[-1] == 10
assert [len(icjm.published(name).spec.markers) for name in ("icjm1", "icjm2", "appendix")] == [1, 2, 1]
"""
    # The compendium's own dependencies are not installed with the wheel, so the package may not need them.
    others = ["distributed", "papermill", "jupytext", "ipywidgets"]
    absent = f"import sys; sys.modules.update(dict.fromkeys({others}))\n"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    subprocess.run(
        [sys.executable, "-c", absent + example + checks], cwd=tmp_path / "empty", env=environment, check=True
    )


def test_every_public_name_is_on_the_api_page():
    page = (ROOT / "docs/api.md").read_text()
    assert [name for name in icjm.__all__ if f"`{name}" not in page] == []


def test_imports_point_one_way():
    package = ROOT / "src/icjm_utils"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = LAYERS.index(path.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("icjm_utils"):
                assert LAYERS.index(node.module.split(".")[1]) <= own, f"{path.name} imports {node.module}"


def test_the_method_is_not_tied_to_psa():
    for layer in ("model", "prediction", "schedule"):
        assert [
            path.name
            for path in (ROOT / "src/icjm_utils" / layer).rglob("*.py")
            if "psa" in path.read_text().lower()
        ] == []


def test_pinned_list_holds_only_pins():
    lines = (ROOT / "requirements.lock").read_text().splitlines()
    assert [line for line in lines if not re.fullmatch(r"[\w.-]+==[\w.!+]+( ; [^/]+)?", line)] == []
