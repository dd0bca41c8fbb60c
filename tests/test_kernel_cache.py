import ast
from pathlib import Path

from leeway.support import kernels


def test_every_file_that_other_files_kernels_use_renews_the_cache():
    used = set()
    for file in kernels._PACKAGE.rglob("*.py"):
        body = ast.parse(file.read_text(encoding="utf-8")).body
        imports = [node for node in body if isinstance(node, ast.ImportFrom) and node.module.startswith("leeway")]
        source = {name.asname or name.name: node.module for node in imports for name in node.names}
        for node in body:
            if isinstance(node, ast.FunctionDef) and any("kernel" in ast.unparse(d) for d in node.decorator_list):
                names = {own.id for line in node.body for own in ast.walk(line) if isinstance(own, ast.Name)}
                used |= {Path(*source[name].split(".")[1:]).with_suffix(".py") for name in names & source.keys()}
    assert Path("dose/blend.py") in used
    assert used <= set(map(Path, kernels._SHARED_BY_KERNELS))
