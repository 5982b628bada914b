"""How a class says that it may be written to a saved model, and under which names.

A file holds tags and field names, never a module or a class, so the code may move freely. The tags
and the field names are a promise: once released they never change.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)


@dataclass(frozen=True)
class SavedForm:
    """A class as a file holds it.

    Attributes
    ----------
    attributes : dict
        For each field of the file, the attribute and constructor argument that holds it.
    optional : frozenset
        The fields that files of an earlier format lack. They then take the class's default.
    """

    kind: type
    attributes: Mapping[str, str]
    optional: frozenset[str]


# By their tags: the values that a file may hold, and the model classes that it may name.
RECORDS: dict[str, SavedForm] = {}
MODELS: dict[str, Any] = {}


def _claim(table: Mapping[str, Any], tag: str) -> None:
    if tag in table:
        raise ValueError(f"The saved tag {tag!r} is already taken.")


def saved(
    tag: str, fields: str, added: str = "", renamed: Mapping[str, str] | None = None
) -> Callable[[Class], Class]:
    """Let the instances of a class, but not of its subclasses, be saved.

    Parameters
    ----------
    tag : str
        The class's name in a file.
    fields : str
        The names of its fields in a file, separated by spaces.
    added : str
        Likewise the fields that a later format added. Each needs a default.
    renamed : dict, optional
        For a field whose attribute has another name today, that name.
    """
    today = renamed or {}
    attributes = {name: today.get(name, name) for name in [*fields.split(), *added.split()]}

    def register(kind: Class) -> Class:
        _claim(RECORDS, tag)
        RECORDS[tag] = SavedForm(kind, attributes, frozenset(added.split()))
        return kind

    return register


def saved_model(tag: str) -> Callable[[Class], Class]:
    """Let the fits of a model class, but not of its subclasses, be saved under this name."""

    def register(kind: Class) -> Class:
        _claim(MODELS, tag)
        MODELS[tag] = kind
        return kind

    return register
