"""Choices made in reading, each told once, though a thousand files call for it."""

import logging

logger = logging.getLogger(__name__)

MAX_NOTES = 20
_told: set[str] = set()


def tell_once(where: str, note: str) -> None:
    if note and note not in _told and len(_told) < MAX_NOTES:
        _told.add(note)
        logger.warning("%s: %s", where, note)


def forget_notes() -> None:
    """For the start of another source."""
    _told.clear()
