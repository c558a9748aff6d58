"""The package as a whole: its layers, its public names, and the wheel that users install."""

import ast
import graphlib
import importlib
import re
import shutil
import site
import sys
from pathlib import Path

import pytest

import lhmc_cli
from tests.helpers.tools import ROOT, run

COMMON = {"", "errors", "feedback", "machine", "workers", "user_code"}
LAYERS = {
    "model": set(),
    "compiled": set(),
    "analysis": set(),
    "streams": set(),
    "cluster": {"model"},
    "exact": {"model", "compiled"},
    "simulate": {"model", "compiled"},
    "tables": {"model", "exact", "simulate", "analysis", "streams"},
    "api": {"model", "simulate", "streams", "tables"},
    "frames": {"model", "streams", "tables"},
    "plot": {"analysis", "streams", "tables"},
}


# These load compression modules or optional libraries, whose names are computed.
LOADS_LIBRARIES = {f"lhmc_cli.streams.{name}" for name in ("source", "files", "read")}
IMPORT_CALLS = ("import_module", "__import__")
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "lhmc_cli").rglob("*.py")
}


def imported_by_call(name, argument):
    """Return the modules that ``import_module`` may load, when module ``name`` calls it so."""
    if name == "lhmc_cli":  # a test below shows that it loads what its import statements name
        return set()
    if isinstance(argument, ast.Constant):
        return {argument.value} & set(MODULES)
    if isinstance(argument, ast.JoinedStr) and isinstance(argument.values[0], ast.Constant):
        return {module for module in MODULES if module.startswith(argument.values[0].value)} - {
            name
        }
    assert name in LOADS_LIBRARIES, f"{name} imports a module whose name cannot be read"
    return set()


def imported_modules(name, source):
    """Return the modules of the package that one imports, at its top or in a function."""
    imported = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            imported |= {alias.name for alias in node.names} & set(MODULES)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{name} has a relative import"
            for alias in node.names if node.module in MODULES else ():
                submodule = f"{node.module}.{alias.name}"
                imported.add(submodule if submodule in MODULES else node.module)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(IMPORT_CALLS):
            imported |= imported_by_call(name, node.args[0])
    return imported


def test_imports_point_one_way():
    def layer(module):
        return f"{module}.".split(".")[1]

    graph = {name: imported_modules(name, path.read_text()) for name, path in MODULES.items()}
    assert {layer(name) for name in graph} == {*LAYERS, *COMMON, "commands", "__main__"}
    for name, used in graph.items():
        if name == "lhmc_cli.simulate":  # a released name, which is imported only on request
            used = used - {"lhmc_cli.api.series"}
        if layer(name) == "user_code":
            assert set(map(layer, used)) <= COMMON, name
        if layer(name) in LAYERS:
            assert set(map(layer, used)) <= {layer(name)} | LAYERS[layer(name)] | COMMON, name
    graphlib.TopologicalSorter(graph).prepare()  # raises if files import each other, or in a ring


def test_an_import_cannot_hide_in_a_call():
    runs, free = "lhmc_cli.model.runs", "lhmc_cli.model.theories.free"
    assert imported_modules(free, f"importlib.import_module('{runs}')") == {runs}
    assert free in imported_modules(runs, "import_module(f'lhmc_cli.model.theories.{name}')")
    with pytest.raises(AssertionError, match="cannot be read"):
        imported_modules(runs, "import_module(name)")


def test_the_tests_mirror_the_package():
    tests, package = ROOT / "tests", ROOT / "lhmc_cli"
    folders = {path.parent.relative_to(tests) for path in tests.rglob("test_*.py")}
    assert {str(folder) for folder in folders if not (package / folder).is_dir()} == {"released"}
    for layer in package.glob("*/__init__.py"):
        assert any((tests / layer.parent.name).rglob("test_*.py")), layer


def test_each_method_has_a_file_of_its_name():
    page = (ROOT / "docs" / "explanations" / "methods.md").read_text()
    rows = re.findall(r"^\| (`[a-z].*?) \|", page, re.MULTILINE)
    documented = set(re.findall(r"`([a-z-]+)`", " ".join(rows))) - {"method"}
    files = (ROOT / "lhmc_cli" / "exact" / "routes").glob("[a-z]*.py")
    assert {path.stem.replace("_", "-") for path in files} == documented


def test_the_public_names_are_the_same_for_python_for_editors_and_in_the_manual():
    statements = ast.walk(ast.parse(MODULES["lhmc_cli"].read_text()))
    for_editors = {
        alias.name: getattr(importlib.import_module(statement.module), alias.name)
        for statement in statements
        if isinstance(statement, ast.ImportFrom) and statement.module.startswith("lhmc_cli")
        for alias in statement.names
    }
    assert {*for_editors, "__version__"} == set(lhmc_cli.__all__) <= set(dir(lhmc_cli))
    assert for_editors.pop("simulate") is lhmc_cli.simulate.simulate
    assert all(getattr(lhmc_cli, name) is public for name, public in for_editors.items())
    manual = (ROOT / "docs" / "reference" / "python.md").read_text()
    assert set(lhmc_cli.__all__) - {"__version__"} <= set(re.findall(r"### (\w+)", manual))


@pytest.mark.parametrize(
    ("layer", "names"),
    [
        ("analysis", "Collapse Correlation Estimate Fit collapse correlation derive estimate fit"),
        ("exact", "Poles autocorrelation best exponential_time integrated poles"),
        ("frames", "fit read summary"),
        ("model", "Run make_run"),
        ("simulate", "pilot_best simulate"),
    ],
)
def test_the_released_import_paths_still_work(layer, names):
    module = importlib.import_module(f"lhmc_cli.{layer}")
    assert all(name in module.__all__ and callable(getattr(module, name)) for name in names.split())


def test_importing_the_package_loads_no_library():
    script = "import sys, lhmc_cli; print({'numpy', 'numba', 'pandas'} & set(sys.modules))"
    script += "; lhmc_cli.analysis.fit"  # a public module is loaded when it is first used
    assert run(sys.executable, script).out == "set()\n"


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
    assert len(list(Path("env/share/man").glob("man?/lhmc*"))) == 9
    assert (packages / "lhmc_cli" / "py.typed").exists()
    before = set(Path("env").rglob("*"))
    stages = ["matrix -L 8,12,16 -m 1", "exact", "simulate --seed 1", "acf", "fit"]
    result = run(
        "chmod -R a-w env; "
        + " | ".join(f"env/bin/lhmc-{stage}" for stage in stages)
        + " && chmod -R u+w env"
    )
    assert len(result.rows) == 4 and set(Path("env").rglob("*")) == before
