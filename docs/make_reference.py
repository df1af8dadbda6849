"""Write docs/reference.md from the docstrings: `python -m docs.make_reference`."""

import ast
import enum
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import admjax

COMMAND = "python -m docs.make_reference"
PAGE = Path(__file__).with_name("reference.md")
PREFACE = f"""# API reference

`{COMMAND}` writes this page from the docstrings, so edit those.

The examples run in 32-bit, with `admjax`, `jax`, `jax.numpy as jnp`, `numpy as np`,
`admjax.operators as ops` and the names of their own module imported."""
SPECIAL_METHODS = "__call__", "__matmul__"
WIDTH = 100
# A member of these is for users if the manual names it. The solver's own are left out.
SHARED_WITH_SOLVER = (
    admjax.Problem,
    admjax.Regularizer,
    admjax.Fidelity,
    admjax.Method,
    admjax.operators.Operator,
)
MANUAL = "".join(
    page.read_text("utf-8")
    for page in sorted(PAGE.parent.glob("*.md"))
    if page.stem not in ("reference", "architecture")
)


def exports(module: ModuleType) -> dict[str, Any]:
    """The classes and functions in `__all__`, by their full names."""
    found = {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    return {name: found[name] for name in sorted(found, key=str.lower) if callable(found[name])}


MODULES = [admjax, *filter(inspect.ismodule, (getattr(admjax, name) for name in admjax.__all__))]
NAMES = {value: name for module in MODULES for name, value in exports(module).items()}


def link(name: str, label: str) -> str:
    """A link to the heading `name`."""
    return f"[`{label}`](#{name.replace('.', '').lower()})"


def prose(text: str) -> str:
    """One line of Markdown, in which only `code` is markup."""
    code_or_markup = r"(`[^`]*`)|([\\*<\[$~]|\b_|_\b)"
    return re.sub(code_or_markup, lambda m: m[1] or "\\" + m[2], " ".join(text.split()))


def paragraph(text: str) -> str:
    """Render an example, a section such as Args, a list, an indented display, or prose."""
    if example := re.search(r"^>>>", text, re.MULTILINE):
        before, code = text[: example.start()], text[example.start() :]
        return f"{paragraph(before)}\n\n```pycon\n{code}\n```".lstrip()
    if section := re.fullmatch(r"(\w+):\n( +.*)", text, re.DOTALL):
        items = [bullet(item) for item in re.split(r"\n(?=\S)", textwrap.dedent(section[2]))]
        return "\n".join([f"**{section[1]}**\n", *items])
    if text.startswith("- "):
        return "\n".join(f"- {prose(item)}" for item in text[2:].split("\n- "))
    return f"```text\n{textwrap.dedent(text)}\n```" if text.startswith(" ") else prose(text)


def bullet(text: str) -> str:
    """Render "a, b: What they are." as an item of a list."""
    if not (item := re.fullmatch(r"([\w*, ]+):\s(.*)", text, re.DOTALL)):
        return f"- {prose(text)}"
    return f"- `{item[1].replace(', ', '`, `')}`: {prose(item[2])}"


def markdown(docstring: str) -> str:
    """Render a docstring, however far the interpreter has dedented it."""
    return "\n\n".join(map(paragraph, re.split(r"\n{2,}", inspect.cleandoc(docstring).strip())))


def literal(value: Any) -> str:
    """A default as it would be typed. The repr of an object varies between versions and runs."""
    if value is None or type(value) in (bool, int, float, str, tuple):
        return repr(value)
    if inspect.isfunction(value) or inspect.isclass(value):
        return value.__name__
    kind = type(value)
    return f"{kind.__name__}()" if kind in NAMES and repr(value) == repr(kind()) else "..."


def signature(name: str, function: Any) -> str:
    """How to call it, without annotations."""
    given = inspect.signature(function).parameters
    bare = [p.replace(annotation=p.empty) for p in given.values() if p.name != "self"]
    defaults = {p.name: literal(p.default) for p in bare if p.default is not p.empty}
    names = str(inspect.Signature([p.replace(default=p.empty) for p in bare]))
    return name + re.sub(
        r"\w+", lambda m: "=".join(filter(None, [m[0], defaults.get(m[0])])), names
    )


def members(cls: type) -> Iterator[tuple[str, str, str]]:
    """The name, usage and documentation of each member that the body of `cls` documents."""
    source = inspect.getsource(cls)
    for node in ast.parse(source).body[0].body:
        if isinstance(node, ast.FunctionDef) and (doc := ast.get_docstring(node)):
            member = getattr(cls, node.name)
            yield node.name, signature(node.name, member) if callable(member) else node.name, doc
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            name = ast.unparse(node.targets[0] if isinstance(node, ast.Assign) else node.target)
            above = "".join(source.splitlines(keepends=True)[: node.lineno - 1])
            doc = re.search(r"( *#: .*\n)*\Z", above)[0].replace("#: ", "")
            if doc or issubclass(cls, enum.Enum):
                yield name, f"{name} = {ast.unparse(node.value)}" if node.value else name, doc


def interface(cls: type) -> str:
    """List the public members, with those inherited from classes that are not exported."""
    items = {}
    for owner in reversed(cls.__mro__):
        for name, usage, doc in members(owner) if owner.__module__.startswith("admjax.") else ():
            named = cls not in SHARED_WITH_SOLVER or re.search(
                rf"(`|\b(A|problem)\.){name}[`(]", MANUAL
            )
            if (named and not name.startswith("_")) or name in SPECIAL_METHODS:
                text = textwrap.indent(markdown(doc), "  ").lstrip()
                items[name] = f"- `{usage}`: {text}".removesuffix(": ")
    return "\n".join(["**Members**\n", *items.values()]) if items else ""


def entry(name: str, value: Any) -> Iterator[str]:
    """The section on one class or function."""
    yield f"### `{name}`"
    is_class = inspect.isclass(value)
    if not (is_class and issubclass(value, enum.Enum | BaseException)):
        call = signature(name.rpartition(".")[2], value)
        # The tests would run a block that is marked "python".
        yield f"```py\n{textwrap.fill(call, WIDTH, subsequent_indent='    ')}\n```"
    yield markdown(value.__doc__)
    if is_class:
        # What a built-in subclass adds to its interface is there for the solver.
        base = next((base for base in value.__mro__[1:] if base in NAMES), None)
        yield f"A subclass of {link(NAMES[base], base.__name__)}." if base else interface(value)


def render() -> str:
    """The whole page."""
    index, sections = ["| module | names |", "|---|---|"], []
    for module in MODULES:
        links = ", ".join(link(name, name.rpartition(".")[2]) for name in exports(module))
        index.append(f"| {link(module.__name__, module.__name__)} | {links} |")
        sections += [f"## `{module.__name__}`", markdown(module.__doc__)]
        sections += [part for item in exports(module).items() for part in entry(*item)]
    return "\n\n".join(filter(None, [PREFACE, "\n".join(index), *sections])) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), "utf-8", newline="\n")
