"""A line chart as SVG."""
import math
from typing import Mapping, Sequence

COLOURS = ("#555555", "#e69f00", "#0072b2", "#56b4e9", "#009e73")
WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM = 720, 400, 60, 540, 20, 345


def chart(xs: Sequence[float], lines: Mapping[str, Sequence[float]], x_title: str, y_title: str) -> str:
    top = math.ceil(max(max(ys) for ys in lines.values()))

    def across(x: float) -> float:
        return LEFT + (RIGHT - LEFT) * x / max(xs)

    def down(y: float) -> float:
        return BOTTOM - (BOTTOM - TOP) * y / top

    def text(x: float, y: float, words: object, anchor: str = "middle", more: str = "") -> str:
        return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" {more}>{words}</text>'

    parts = [f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" font-family="sans-serif" '
             f'font-size="13">', f'<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>']
    for y in range(0, top + 1, max(1, top // 6)):
        parts += [f'<path d="M{LEFT} {down(y):.0f}H{RIGHT}" stroke="#ddd"/>', text(LEFT - 8, down(y) + 4, y, "end")]
    parts += [text(across(x), BOTTOM + 18, f"{x:g}") for x in xs]
    parts += [text((LEFT + RIGHT) / 2, HEIGHT - 12, x_title),
              text(-(TOP + BOTTOM) / 2, 20, y_title, more='transform="rotate(-90)"')]
    for k, (name, ys) in enumerate(lines.items()):
        points = " ".join(f"{across(x):.1f},{down(y):.1f}" for x, y in zip(xs, ys))
        parts += [f'<polyline points="{points}" fill="none" stroke="{COLOURS[k]}" stroke-width="2"/>',
                  f'<path d="M{RIGHT + 15} {TOP + 15 + 22 * k}h20" stroke="{COLOURS[k]}" stroke-width="3"/>',
                  text(RIGHT + 42, TOP + 19 + 22 * k, name, "start")]
    return "\n".join(parts + ["</svg>\n"])
