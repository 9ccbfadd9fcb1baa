"""Changing long UTF-8 text in little memory. As one string, with one emoji in it, it could take 16 times its size."""

from __future__ import annotations

from collections.abc import Callable

_PIECE_BYTES = 1 << 18


def mapped(data: bytes, change: Callable[[str], str]) -> bytes:
    """Apply a change that doesn't look past a space, such as composing or lowering, a piece at a time."""
    pieces, start = [], 0
    while start < len(data):
        stop = data.find(b" ", start + _PIECE_BYTES)
        stop = len(data) if stop < 0 else stop
        pieces.append(change(data[start:stop].decode()).encode())
        start = stop
    return b"".join(pieces)
