"""Finding a mistyped key in a config before anything is built, and the key that was meant."""

import inspect
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from difflib import get_close_matches
from pkgutil import resolve_name
from typing import Any

# What Hydra reads for itself in a section that it instantiates.
_HYDRAS_OWN = ("_target_", "_args_", "_convert_", "_partial_", "_recursive_")
# difflib's ratio: 0.75 lets one pair of letters swap in a word of four.
_LEAST_LIKENESS = 0.75
_MOST_LISTED = 12


def nearest(name: str, known: Collection[str]) -> list[str]:
    """The dotted keys whose last part is likest to that of `name`, in whatever section."""
    words = {key: key.rpartition(".")[2] for key in sorted(known)}
    best = get_close_matches(name.rpartition(".")[2].lower(), words.values(), 1, _LEAST_LIKENESS)
    return [key for key, word in words.items() if word in best]


def unknown(kind: str, name: str, known: Collection[str], elsewhere: Iterable[str] = ()) -> str:
    """That `name` is not among `known`, with the nearest of those or else of `elsewhere`."""
    message = f"there is no {kind} '{name}'"
    if meant := nearest(name, known) or nearest(name, set(elsewhere) - {name}):
        return f"{message}; did you mean {' or '.join(map(repr, meant))}?"
    if 0 < len(known) <= _MOST_LISTED:
        return f"{message}; choose from {', '.join(sorted(known))}"
    return message


def dotted_keys(section: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in section.items():
        yield f"{prefix}{key}"
        if isinstance(value, Mapping):
            yield from dotted_keys(value, f"{prefix}{key}.")


def flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def check_keys(
    config: Mapping[str, Any], path: str, reader: Callable[..., Any] | None = None
) -> None:
    """Refuse keys of the section at `path` that its `reader`, or else its `_target_`, lacks.

    Sections inside it are checked too, if they have a `_target_`.
    """
    section: Any = config
    for key in path.split("."):
        section = section[key]
    if not isinstance(section, Mapping):
        raise ValueError(f"{path} is a section; set one of its keys, as in {path}.KEY=VALUE")
    names = _keywords(reader or target_of(section))
    for key, value in section.items():
        if names is not None and key not in (*names, *_HYDRAS_OWN):
            known = [f"{path}.{name}" for name in names]
            raise ValueError(unknown("setting", f"{path}.{key}", known, dotted_keys(config)))
        if isinstance(value, Mapping) and "_target_" in value:
            check_keys(config, f"{path}.{key}")


def target_of(section: Mapping[str, Any]) -> Any:
    try:
        return resolve_name(section["_target_"])
    except (AttributeError, ImportError, KeyError, TypeError, ValueError):
        return None  # Hydra says why, when it comes to build it.


def _keywords(reader: Any) -> list[str] | None:
    """None if it takes any keyword, or does not tell."""
    try:
        parameters = inspect.signature(reader).parameters
    except (TypeError, ValueError):
        return None
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return None if takes_any else list(parameters)
