"""A bar chart of ratios, as SVG."""

import math
from html import escape

ROW, LABELS, MIDDLE, PER_DOUBLING, WIDTH = 26, 250, 400, 110, 800
FONT = 'font-family="sans-serif" font-size="14"'


def bars(ratios):
    """Bars run from 1, to the right for better and to the left for worse, on a logarithmic scale."""
    height = ROW * (len(ratios) + 2)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" {FONT}>',
        f'<rect width="{WIDTH}" height="{height}" fill="#fff"/>',
        f'<text x="{MIDDLE - 10}" y="{ROW - 4}" text-anchor="end" fill="#555">worse than the best peer</text>',
        f'<text x="{MIDDLE + 10}" y="{ROW - 4}" fill="#555">better</text>',
    ]
    for row, (name, ratio) in enumerate(ratios.items(), 1):
        top, length = ROW * row + 10, max(-100, min(340, PER_DOUBLING * math.log2(ratio)))
        colour, anchor, gap = ("#2a7f62", "start", 6) if ratio >= 1 else ("#c2492f", "end", -6)
        left = MIDDLE + min(0, length)
        parts += [
            f'<text x="{LABELS}" y="{top + 14}" text-anchor="end">{escape(name)}</text>',
            f'<rect x="{left:.0f}" y="{top}" width="{abs(length):.0f}" height="18" fill="{colour}"/>',
            f'<text x="{MIDDLE + length + gap:.0f}" y="{top + 14}" text-anchor="{anchor}">{ratio:.2f}</text>',
        ]
    return "\n".join([*parts, f'<path d="M{MIDDLE} 6V{height - 10}" stroke="#333"/>', "</svg>\n"])
