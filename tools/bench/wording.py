"""Figures as the tables print them."""

import math

from tools.bench.measure import Curve

MB = 1 << 20


def rounded(number: float, digits: int = 2) -> str:
    """At least `digits` significant digits, and no exponent."""
    decimals = max(0, digits - 1 - math.floor(math.log10(abs(number)))) if number else 0
    return f"{number:,.{decimals}f}"


def seconds(number: float) -> str:
    return f"{rounded(number)} s"


def size(count: float) -> str:
    return f"{rounded(count / MB / 1024)} GB" if count >= 2048 * MB else f"{rounded(count / MB)} MB"


def times(ratio: float) -> str:
    return f"{rounded(ratio, 3 if 1 <= ratio < 2 else 2)}x"


def distance(relative: float) -> str:
    """1e-4, 2.5e-3. A value under the best known one is negative."""
    if not math.isfinite(relative):
        return "diverged"
    mantissa, exponent = f"{relative:.1e}".split("e")
    return f"{mantissa.removesuffix('.0')}e{int(exponent)}" if abs(relative) < 0.1 else rounded(relative)


def time_to(curve: Curve, goal: float) -> str:
    reached = curve.seconds_to(goal)
    if reached is None:
        return f"more than {seconds(curve.seconds)} (at {distance(curve.closest)})"
    return seconds(reached)


def speedup(ours: Curve, theirs: Curve, goal: float) -> tuple[str, float]:
    """How many times sooner `ours` comes within `goal`: the words, and the ratio that is certain."""
    our_time, their_time = ours.seconds_to(goal), theirs.seconds_to(goal)
    if our_time is None:
        return "not reached", 0.0
    ratio = (their_time or theirs.seconds) / our_time
    return ("" if their_time else "more than ") + times(ratio), ratio
