"""Fails if an import in src/ points up the table in docs/architecture.md, or if folders import
each other in a circle."""

import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

Module = tuple[str, ...]


def rooms(page: str) -> list[str]:
    """The names in the table's first column, from the top."""
    return re.findall(r"^\| `(\w+)(?:/|\.rs)` \|", page, flags=re.MULTILINE)


def expand(tree: str) -> Iterator[str]:
    """`a::{b, c::{d}}` gives `a::b` and `a::c::d`."""
    inner = re.search(r"([\w:]*)\{([^{}]*)\}", tree)
    if not inner:
        yield from (path.split()[0] for path in tree.split(",") if path.strip())
        return
    flat = ",".join(inner[1] + path.strip() for path in inner[2].split(",") if path.strip())
    yield from expand(tree[: inner.start()] + flat + tree[inner.end() :])


def imports(module: Module, source: str) -> Iterator[Module]:
    source = re.sub(r"//.*", "", source.split("#[cfg(test)]\nmod tests {")[0])
    for tree in re.findall(r"\b(?:crate|super)::[\w:]*(?:\{[^;]*\})?", source):
        for path in expand(tree):
            names = path.split("::")
            ups = names.count("super")
            yield (*module[:-ups], *names[ups:]) if ups else tuple(names[1:])


def faults(src: Path, order: list[str]) -> Iterator[str]:
    siblings: dict[Module, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for file in sorted(src.rglob("*.rs")):
        module = tuple(it for it in file.relative_to(src).with_suffix("").parts if it != "mod")
        if module[0] in ("lib", "main") or module[-1].endswith("tests") or "contract" in module:
            continue
        if module[0] not in order:
            yield f"{file}: {module[0]} is not in the table"
            continue
        for target in imports(module, file.read_text()):
            if target[0] in order[: order.index(module[0])]:
                yield f"{file}: {'::'.join(target)} is above {module[0]}"
            for depth, (ours, theirs) in enumerate(zip(module, target, strict=False)):
                if ours != theirs:
                    siblings[module[:depth]][ours].add(theirs)
                    break
    for parent, graph in siblings.items():
        folders = {name for name in graph if src.joinpath(*parent, name).is_dir()}
        for name in folders:
            if returns_to(graph, name):
                yield f"{src.joinpath(*parent, name)} is in a circle of imports"


def returns_to(graph: dict[str, set[str]], start: str) -> bool:
    seen: set[str] = set()
    ahead = set(graph[start])
    while ahead:
        seen |= ahead
        ahead = {name for known in ahead for name in graph.get(known, ())} - seen
    return start in seen


if __name__ == "__main__":
    root = Path(sys.argv[1] if sys.argv[1:] else ".")
    found = list(faults(root / "src", rooms((root / "docs/architecture.md").read_text())))
    sys.exit("\n".join(found) or None)
