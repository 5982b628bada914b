"""The reader's words for the names and levels that a figure or a table shows."""

from collections.abc import Mapping
from typing import Any, Self


def _written(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


class Phrase(str):
    """A label such as "adjusted survival", which keeps its parts so that `Labels` reaches them.

    Parameters
    ----------
    text : str
        What is shown if the user has words for none of its parts.
    quantity : str
        The label that it builds on, such as "survival".
    qualifier : str
        What must still be said after the user's words for the quantity, such as "adjusted".
    outcome : tuple, optional
        The selector and the key of the hazard that it is about, such as ``("cause", 1)``.
    """

    quantity: str
    qualifier: str
    outcome: tuple[str, Any] | None

    def __new__(
        cls,
        text: str,
        quantity: str = "",
        qualifier: str = "",
        outcome: tuple[str, Any] | None = None,
    ) -> Self:
        phrase = super().__new__(cls, text)
        phrase.quantity = quantity
        phrase.qualifier = qualifier
        phrase.outcome = outcome
        return phrase


def qualified(qualifier: str, quantity: str) -> str:
    """A quantity's label after a word such as "adjusted"."""
    return Phrase(f"{qualifier} {quantity}", quantity, qualifier)


class Labels:
    """The argument ``labels=``. It may hold keys that go unused, so that one serves a whole paper.

    Parameters
    ----------
    labels : dict, optional
        A key is the name of a column, any other text that would be shown, or a pair of a column
        and one of its levels. A column may also map to a dict of its levels.
    time : str
        The response's name for the time, whose words then serve for ``t`` too.

    Examples
    --------
    >>> words = Labels({"age": "Age (years)", ("sex", 1): "Men"})
    >>> words.describe({"sex": 1, "age": 70.0, "stage": "II"})
    'Men, Age (years) = 70, stage = II'
    """

    def __init__(self, labels: Mapping[Any, Any] | None = None, time: str = "t") -> None:
        if labels is not None and not isinstance(labels, Mapping):
            raise ValueError(
                "labels must be a dict from names to the words to show, such as "
                f"{{'age': 'Age (years)', ('sex', 1): 'Men'}}, not a {type(labels).__name__}."
            )
        self._words: dict[Any, str] = {}
        for name, words in (labels or {}).items():
            if isinstance(words, Mapping):
                for level, level_words in words.items():
                    self._words[name, level] = str(level_words)
            else:
                self._words[name] = str(words)
        if time in self._words:
            self._words.setdefault("t", self._words[time])

    def name(self, name: Any) -> str:
        """The words for a column, a quantity or any other text."""
        if isinstance(name, Phrase) and name not in self._words:
            return self._reworded(name)
        return self._words.get(name, str(name))

    def _reworded(self, phrase: Phrase) -> str:
        """The words for a phrase's parts, such as "Overall survival, adjusted", if it has any."""
        quantity = self.name(phrase.quantity)
        names_outcome = phrase.outcome is not None and self.names_level(*phrase.outcome)
        if quantity == phrase.quantity and not names_outcome:
            return str(phrase)
        parts = [quantity]
        if phrase.outcome is not None:
            parts.append(self.outcome(*phrase.outcome))
        if phrase.qualifier:
            parts.append(self.name(phrase.qualifier))
        return ", ".join(parts)

    def time(self, name: Any) -> str:
        """The words for the time axis, which ``t`` names as well as the response's column."""
        return self._words.get(name, self._words.get("t", str(name)))

    def _words_for_level(self, column: Any, level: Any) -> str | None:
        if (column, level) in self._words:
            return self._words[column, level]
        # A bare number could be a value of any column.
        return self._words.get(level) if isinstance(level, str) else None

    def names_level(self, column: Any, level: Any) -> bool:
        """Whether the user gave words for one level of a column."""
        return self._words_for_level(column, level) is not None

    def level(self, column: Any, level: Any) -> str:
        """The words for one level of a column."""
        words = self._words_for_level(column, level)
        return _written(level) if words is None else words

    def outcome(self, selector: str, key: Any) -> str:
        """The words for one of several hazards, such as "cause 1", or "death" for a process."""
        words = self._words_for_level(selector, key)
        if words is not None:
            return words
        return f"{self.name(selector)} {key}" if selector in ("cause", "transition") else str(key)

    def describe(self, values: Mapping[Any, Any]) -> str:
        """Some columns' values, for a legend or a title. A level that has words stands alone."""
        parts = []
        for column, value in values.items():
            words = self._words_for_level(column, value)
            if words is None:
                words = f"{self.name(column)} = {_written(value)}"
            parts.append(words)
        return ", ".join(parts)
