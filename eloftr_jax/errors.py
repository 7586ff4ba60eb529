"""The error that means "fix your input", as opposed to a bug."""

from collections.abc import Mapping


class InputError(ValueError):
    """A file, array or setting cannot be used. The message names it and the cause."""


def require(section: str, rules: Mapping[str, object]) -> None:
    """For `__post_init__`: each key says what its value checks."""
    for rule, holds in rules.items():
        if not holds:
            raise InputError(f"{section}: {rule}" if section else rule)


def check_version(found: object, newest: int, source: object) -> None:
    if found not in range(1, newest + 1):
        raise InputError(f"{source}: format version {found} is not one that this release reads; upgrade eloftr-jax")


class InputWarning(UserWarning):
    """The input was usable, but part of it was skipped or a choice had to be made for it."""
