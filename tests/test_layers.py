"""Imports go one way, also those inside functions and those for annotations."""

import ast
import graphlib
import importlib.util

from tests.helpers import ROOT

# Each may import only from itself and from those before it. `docs/architecture.md` has their jobs.
ENGINE = [
    "status",
    "tolerances",
    "routes",
    "problem",
    "pivot",
    "run",
    "working_set",
    "start",
    "driver",
]
LAYERS = [
    *("_docstrings", "_display", "_limits", "_notices", "_xla", "_programs"),
    *(f"_simplex.{part}" for part in ENGINE),
    *("_inputs", "_solving", "_files.saving", "_paths", "_models"),
    *("_files.version_1", "_files.loading", "_checkpoints", "_replicates", "_differences"),
    *("blocks", "datasets", "selection", "inference", "plotting", "estimators"),
    *("_check", "__main__"),
]


def imports(with_annotations=True):
    """For each module of the package, those of the package that it imports."""
    files = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
        for file in (ROOT / "psm_jax").rglob("*.py")
    }
    graph = {name: set() for name in files}
    for name, file in files.items():
        package = name if file.stem == "__init__" else name.rpartition(".")[0]
        tree = ast.parse(file.read_text())
        if not with_annotations:
            tree.body = [n for n in tree.body if not ast.unparse(n).startswith("if TYPE_CHECKING")]
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names} & set(files)
            elif isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                named = (f"{base}.{alias.name}" for alias in node.names)
                graph[name] |= {each if each in files else base for each in named} & set(files)
    return graph


def layer(module):
    ranks = [i for i, name in enumerate(LAYERS) if f"{module}.".startswith(f"psm_jax.{name}.")]
    return ranks[0] if ranks else LAYERS.index("estimators")  # the package's own exports


def test_no_import_goes_in_a_circle():
    graph = imports(with_annotations=False)  # what reads a path may name its class
    assert "psm_jax._display.drawing" in graph["psm_jax._paths.matrix"]  # it is inside a function
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_no_layer_imports_from_a_later_one():
    edges = [(a, b) for a, targets in imports().items() for b in targets]
    assert [(a, b) for a, b in edges if layer(b) > layer(a)] == []


def test_only_a_models_own_file_and_the_migration_know_its_name():
    models = {"dantzig", "lad_lasso", "svm", "lpd", "clime", "diffnet", "matrix_dantzig", "lp"}
    for file in (ROOT / "psm_jax").rglob("*.py"):
        if file.parent.name != "_models" and file.stem not in ("version_1", "blocks", "cases"):
            nodes = ast.walk(ast.parse(file.read_text()))
            assert not {n.value for n in nodes if isinstance(n, ast.Constant)} & models, file
