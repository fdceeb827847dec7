"""What "auto" tried and chose, in words."""

from collections.abc import Mapping
from typing import Any


def describe_scores(scores: Mapping[str, float] | None) -> str:
    if scores is None:
        return "failed"
    shares = ("accuracy", "90% coverage")
    return ", ".join(
        f"{name} {value:.0%}" if name in shares else f"{name} {value:,.4g}"
        for name, value in scores.items()
    )


def describe_selection(selection: Mapping[str, Any]) -> list[str]:
    tried, chosen = selection["tried"], selection["chosen"]
    lines = [f"Chosen: {chosen}"]
    if tried:
        lines[0] += f". Short trials, scored on {selection['rows']:,} held-out rows:"
        width = max(map(len, tried))
        for words, scores in tried.items():
            mark = "*" if words == chosen else " "
            lines.append(f" {mark} {words:{width}}  {describe_scores(scores)}")
    return lines + list(selection["notes"])
