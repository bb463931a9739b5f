"""Split a script into commands and parameters the way that OpenDSS does."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

_WORD = r"""(?:"[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^ \t,=!/]|/(?!/))*)"""
_PARAMETER = re.compile(rf"[ \t]*({_WORD})[ \t]*(?:(=)[ \t]*({_WORD})[ \t]*)?[,=]?")
_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}


class Parameter(NamedTuple):
    name: str
    """In lower case; empty where the value goes by its position."""
    text: str
    """The value as written, with its quotes or brackets."""

    @property
    def value(self) -> str:
        return unquoted(self.text)

    def __str__(self) -> str:
        return f"{self.name}={self.text}" if self.name else self.text


def commands(script: str) -> Iterator[tuple[int, list[Parameter]]]:
    """The line number and parameters of each line that is not a comment."""
    in_comment = False
    for number, line in enumerate(script.split("\n"), start=1):
        line = line.replace("\u00a0", " ").replace("\0", " ").strip()
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif found := parameters(line):
            yield number, found


def parameters(line: str) -> list[Parameter]:
    found = []
    for match in _PARAMETER.finditer(line):
        first, equals, second = match.groups()
        parameter = Parameter(unquoted(first).lower(), second) if equals else Parameter("", first)
        if not parameter.text:  # a comment or an empty value, where OpenDSS stops too
            break
        found.append(parameter)
    return found


def unquoted(text: str) -> str:
    return text[1:].removesuffix(_CLOSERS[text[0]]) if text[:1] in _CLOSERS else text


def quoted(text: str) -> str:
    for opener, closer in _CLOSERS.items():
        if closer not in text:
            return f"{opener}{text}{closer}"
    return text


def expand(word: str, names: Sequence[str]) -> str | None:
    """The name that OpenDSS takes `word` for: itself, or the first that it abbreviates."""
    word = word.lower()
    if word in names:
        return word
    return next((name for name in names if word and name.startswith(word)), None)
