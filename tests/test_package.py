"""The package as a whole: its layers, its public names, and the wheel that users install."""

import ast
import importlib
import shutil
import site
import sys
from pathlib import Path

from tests.tools import ROOT, run

COMMON = {"errors", "feedback", "cores"}
LAYERS = {
    "model": set(),
    "compiled": set(),
    "analysis": set(),
    "streams": set(),
    "plot": set(),
    "exact": {"model", "compiled"},
    "simulate": {"model", "compiled"},
}


def test_imports_point_one_way():
    for layer, allowed in LAYERS.items():
        for path in (ROOT / "lhmc_cli" / layer).rglob("*.py"):
            modules = [
                n.module
                for n in ast.walk(ast.parse(path.read_text()))
                if isinstance(n, ast.ImportFrom)
            ]
            used = {module.split(".")[1] for module in modules if module.startswith("lhmc_cli.")}
            assert used <= {layer} | allowed | COMMON, path


def test_the_docs_list_the_public_names():
    recipes = (ROOT / "docs" / "recipes.md").read_text()
    for layer in ("model", "exact", "simulate", "analysis"):
        names = importlib.import_module(f"lhmc_cli.{layer}").__all__
        assert f"from lhmc_cli.{layer} import {', '.join(names)}\n" in recipes


def test_an_installed_wheel_runs_and_writes_nothing_beside_itself():
    """The new environment borrows this one's dependencies, so that nothing is downloaded."""
    for name in ("lhmc_cli", "man"):
        shutil.copytree(ROOT / name, f"source/{name}")
    run(f"cp {ROOT}/pyproject.toml {ROOT}/README.md source")
    pip = f"{sys.executable} -m pip -q"
    run(f"{pip} wheel --no-deps --no-build-isolation --no-index ./source && rm -r source")
    run(
        f"{sys.executable} -m venv --without-pip env && {pip} --python env/bin/python install "
        "--no-deps --no-index *.whl"
    )
    [packages] = Path("env/lib").glob("*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    assert str(packages) in run("env/bin/python -c 'import lhmc_cli; print(lhmc_cli.__file__)'").out
    assert len(list(Path("env/share/man").glob("man?/lhmc*"))) == 8
    before = set(Path("env").rglob("*"))
    stages = ["matrix -L 8,12,16 -m 1", "exact", "simulate --seed 1", "acf", "fit"]
    result = run(
        "chmod -R a-w env; "
        + " | ".join(f"env/bin/lhmc-{stage}" for stage in stages)
        + " && chmod -R u+w env"
    )
    assert len(result.rows) == 4 and set(Path("env").rglob("*")) == before
