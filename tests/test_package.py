"""The package as others meet it: its wheel, its public names and its layers."""

import ast
import os
import re
import shutil
import subprocess
import sys
import zipfile

import jupytext
import numpy as np
import pytest
from conftest import ROOT, notebook_names
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import icjm_utils as icjm
from icjm_utils.inference.graph.shortcut import QUICK_TO_COMPILE
from scripts.report.index import about

LAYERS = ["errors", "runs", "files", "schema", "compiling", "cohort", "model", "inference", "prediction"]
LAYERS += ["schedule", "fit", "validation", "policies", "plot", "clinic", "paper", "report"]


def test_readme_example_runs_from_the_wheel_in_an_empty_folder(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path],
        cwd=ROOT,
        check=True,
    )
    [wheel] = tmp_path.glob("*.whl")
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    (tmp_path / "empty").mkdir()
    # It may use what Numba has compiled here, which Numba takes only for a file of the same size and time.
    for file in (tmp_path / "site").rglob("*.py"):
        shutil.copystat(ROOT / "src" / file.relative_to(tmp_path / "site"), file)
    for cache in (ROOT / "src").rglob("__pycache__"):
        copy = tmp_path / "site" / cache.relative_to(ROOT / "src")
        shutil.copytree(cache, copy, ignore=shutil.ignore_patterns("*.pyc*", "*.tmp*"))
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
                room = [*node.module.split("."), node.names[0].name][1]
                assert LAYERS.index(room) <= own, f"{path.name} imports {node.module}"


@pytest.mark.parametrize("source", sorted(ROOT.glob("notebooks/*.py")), ids=lambda path: path.stem)
def test_notebooks_use_public_names_only(source):
    allowed = {"icjm_utils", "icjm_utils.paper", "icjm_utils.report"}
    for node in ast.walk(ast.parse(source.read_text())):
        if isinstance(node, ast.Import):
            assert {name.name for name in node.names if name.name.startswith("icjm_utils")} <= allowed
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("icjm_utils"):
            assert node.module in allowed
            for name in node.names:
                inner = ROOT.joinpath("src", *node.module.split("."), name.name)
                assert f"{node.module}.{name.name}" in allowed or not (
                    inner.is_dir() or inner.with_suffix(".py").exists()
                )
        elif isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_")
            assert ast.unparse(node.value) != "icjm" or node.attr in icjm.__all__


@pytest.mark.parametrize("source", sorted(ROOT.glob("notebooks/*.py")), ids=lambda path: path.stem)
def test_a_notebook_has_short_lines_and_is_listed_as_it_describes_itself(source):
    notebook = jupytext.read(source)
    code = [line for cell in notebook.cells if cell.cell_type == "code" for line in cell.source.splitlines()]
    assert [line for line in code if len(line) > 88] == []
    assert len(source.read_text().splitlines()) <= 600
    assert "**Answer.**" in notebook.cells[0].source
    for cell in notebook.cells:
        is_folded = cell.metadata.get("jupyter") == {"source_hidden": True}
        assert is_folded == bool({"prose", "set-up"} & set(cell.metadata.get("tags", [])))
    _, minutes, question = about(notebook)
    for page in ("README.md", "notebooks/00_overview.py"):
        assert f"| {question} | {minutes.split()[0]} |" in (ROOT / page).read_text()


def test_the_model_built_by_hand_has_the_packages_density():
    """The package integrates the Wishart's scales out, and has other coordinates. The rest is a constant."""
    names, rng = notebook_names("02_build", "model"), np.random.default_rng(0)
    cohort = icjm.Cohort(names["patients"], names["visits"])
    spec = icjm.load_spec("icjm1").to_dict()
    spec["hazard"]["points"] = len(names["nodes"])
    package = icjm.pymc_model(cohort, spec, parameterisation="centred")
    by_hand = remove_value_transforms(names["joint_model"])
    quick = {"mode": QUICK_TO_COMPILE, "on_unused_input": "ignore"}
    wanted = ["beta", "covariance", "residual_precision", "smoothing", "baseline", "log_hazard_ratio"]
    outputs = package.replace_rvs_by_values([package[name] for name in wanted])
    values_at = package.compile_fn(outputs, inputs=package.value_vars, **quick)
    whitened = names["joint_model"]
    c_at = whitened.compile_fn(names["c"], inputs=whitened.free_RVs, point_fn=False, **quick)
    typical = [names["density"].mean(), names["y"].mean(), 0]
    package_logp, our_logp = (each.compile_logp(**quick) for each in (package, by_hand))

    def our_parameters(point):
        beta, omega, tau, smoothing, spline, ratios = values_at(point)
        values = {"beta": beta, "precision": np.linalg.inv(omega), "tau": tau[0]}
        for k, cause in enumerate(("progression", "treatment")):
            values[f"{cause}_smoothing"] = smoothing[k]
            values[f"{cause}_spline"] = spline[k] + ratios[k] @ typical
            values[f"{cause}_ratios"] = ratios[k]
        return values

    def log_jacobian(point):
        def flat(name, step):
            values = our_parameters(point | {name: point[name] + step.reshape(point[name].shape)})
            values["precision"] = values["precision"][np.tril_indices(4)]
            return np.hstack(list(values.values()))

        population = [name for name in point if name != "random_coefficients"]
        steps = [(name, 1e-5 * unit) for name in population for unit in np.eye(point[name].size)]
        return np.linalg.slogdet([(flat(name, step) - flat(name, -step)) / 2e-5 for name, step in steps])[1]

    centre, gaps = package.initial_point(), []
    for _ in range(4):
        point = {name: value + rng.normal(0, 0.2, value.shape) for name, value in centre.items()}
        values = our_parameters(point) | {"a": rng.gamma(2, 1, size=4)}
        # Each man's c is linear in his z, so five points give the z that matches, and its Jacobian.
        origin, *moved = (c_at(**values, z=np.tile(z, (len(cohort), 1))) for z in np.eye(5, 4, -1))
        slopes = np.stack(moved, axis=-1) - origin[..., None]
        values["z"] = np.linalg.solve(slopes, (point["random_coefficients"] - origin)[..., None])[..., 0]
        rate = 0.01 + 2 * np.diag(values["precision"])
        a_given_omega = stats.gamma.logpdf(values["a"], 0.5 + 5 / 2, scale=1 / rate).sum()
        in_c = our_logp(values) - np.linalg.slogdet(slopes)[1].sum()
        gaps.append(in_c - a_given_omega + log_jacobian(point) - package_logp(point))
    assert np.ptp(gaps) < 1e-3


def test_it_runs_where_no_cache_can_be_written(tmp_path):
    """Files stand where Numba would make its folders, which stops even root."""
    package = shutil.copytree(
        ROOT / "src/icjm_utils", tmp_path / "icjm_utils", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    environment = {"PYTHONPATH": str(tmp_path), "HOME": str(tmp_path / "home"), "PATH": os.environ["PATH"]}
    program = f"""
import icjm_utils as icjm
assert icjm.__file__.startswith({str(tmp_path)!r})
forecast = icjm.published("icjm1").predict(None, dict(age=64, psa_density=0.1), last_negative=0, now=0)
assert icjm.plan_schedule(forecast, [1, 2, 3], method="exact").times[-1] == 3
"""
    subprocess.run([sys.executable, "-c", program], env=environment, cwd=tmp_path, check=True)


def test_the_cache_sees_a_constant_from_another_file(tmp_path):
    (tmp_path / "inner").mkdir()
    (tmp_path / "inner/loops.py").write_text(
        "from outside import K\nfrom icjm_utils.compiling import compiled\n"
        "@compiled\ndef f():\n    return K\n@compiled\ndef g():\n    return f()\n"
    )
    for value in (1, 22):
        (tmp_path / "outside.py").write_text(f"K = {value}")
        subprocess.run(
            [sys.executable, "-c", f"from inner.loops import g; assert g() == {value}"],
            cwd=tmp_path,
            check=True,
        )


def test_the_installer_refuses_a_python_without_wheels(tmp_path):
    fake = tmp_path / "python3.15"
    fake.write_text(
        f"""#!/bin/sh\nexec '{sys.executable}' -c "import sys; sys.version_info = (3, 15, 0); $2"\n"""
    )
    fake.chmod(0o755)
    command = ["sh", ROOT / "scripts/install.sh", tmp_path / "venv"]
    done = subprocess.run(command, env=os.environ | {"PYTHON": str(fake)}, capture_output=True, text=True)
    assert done.returncode == 1
    assert "3.12 to 3.14" in done.stderr


def test_the_method_is_not_tied_to_psa():
    for layer in ("model", "inference", "prediction", "schedule", "validation", "policies"):
        assert [
            path.name
            for path in (ROOT / "src/icjm_utils" / layer).rglob("*.py")
            if "psa" in path.read_text().lower()
        ] == []


def test_pinned_list_holds_only_pins():
    lines = (ROOT / "requirements.lock").read_text().splitlines()
    assert [line for line in lines if not re.fullmatch(r"[\w.-]+==[\w.!+]+( ; [^/]+)?", line)] == []
