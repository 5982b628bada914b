"""Small questions about the syntax tree of an expression."""

import ast
import re

# The name of the time axis in an expression's source.
TIME = "_t"
# Text in any kind of quotation marks.
QUOTED = r"`.*?`|'.*?'|\".*?\""


def syntax_tree(text: str) -> ast.expr:
    """Parse a factor, whose back-quoted names become names that Python could not write."""
    quoted = {f"_quoted{i}_": name for i, name in enumerate(re.findall("`(.*?)`", text))}
    aliases = iter(quoted)
    source = re.sub("`.*?`", lambda _: next(aliases), text)
    tree = ast.parse(source.strip(), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return tree


def without_quoted(text: str) -> str:
    """The text with underscores in place of whatever is quoted, so that places are kept."""
    return re.sub(QUOTED, lambda match: "_" * len(match[0]), text)


def names_in(tree: ast.AST) -> set[str]:
    """The names of values and of functions in a tree."""
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def function_name(call: ast.Call) -> str:
    """The last part of what is called: ``floor`` for ``np.floor(x)``."""
    if isinstance(call.func, ast.Name):
        return call.func.id
    return call.func.attr if isinstance(call.func, ast.Attribute) else ""


def called_name(tree: ast.AST) -> str:
    """The function of a call such as ``s(x)``; empty for a method, and for any other node."""
    if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name):
        return tree.func.id
    return ""
