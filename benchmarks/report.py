"""Medians of the rounds, the ratios that the goals are stated in, and one plot."""

import statistics
from pathlib import Path

Results = dict[str, list[float]]

RATIOS = (
    ("silence", "floor, status write"),
    ("silence", "floor, status write, with streams"),
    ("silence, 10,000", "floor, status write, 10,000"),
    ("emergency silence, 10,000", "emergency silence, alone"),
    ("create, with lineups", "create, without lineups"),
    ("packets a second, send, 1 bearer", "packets a second, C, 1 bearer"),
    ("packets a second, send, 1000 bearers", "packets a second, C, 1000 bearers"),
    ("restore", "floor, status write"),
    ("restore, pool", "floor, status write"),
    ("restore, groups", "floor, status write"),
    ("restore, pool", "floor, status write, pool"),
    ("restore, groups", "floor, status write, groups"),
    ("on air", "floor, status write"),
    ("on air, pool", "floor, status write"),
    ("on air, groups", "floor, status write"),
    ("create", "floor, two writes"),
    ("textbook kopf", "floor, two writes"),
    ("controller-runtime", "floor, two writes"),
    ("textbook kopf", "create"),
    ("create, with the policy", "controller-runtime"),
    ("create, 50 ms", "create"),
    ("restore, 50 ms", "restore"),
    ("one bearer, median", "floor, one bearer"),
    ("an emergency bearer in a burst", "one bearer, median"),
    ("one bearer, beside a hostile tenant", "one bearer, median"),
    ("on air, 10,000, with the log", "on air, 10,000, without the log"),
    ("restore, 10,000, with the log", "restore, 10,000, without the log"),
    ("scrape, 10,000 off air", "scrape, 10,000 on air"),
    ("move, 10,000", "floor, status write, 10,000"),
    ("move, 10,000, until the source is cleared", "floor, status write, 10,000"),
    ("create, 10,000", "create"),
    ("restore, 10,000", "restore"),
    ("operator restart, 10,000", "operator restart"),
    ("floor, two writes, 10,000", "floor, two writes"),
    ("floor, status write, 10,000", "floor, status write"),
)
GROWTHS = (("create", "floor, two writes"), ("restore", "floor, status write"))
_BARS = {
    "Create: textbook kopf": "textbook kopf",
    "Create: controller-runtime, no BM-SC": "controller-runtime",
    "Create: floor": "floor, two writes",
    "Create: mbms-operator": "create",
    "Create: mbms-operator, admission policy": "create, with the policy",
    "Restore: floor": "floor, status write",
    "Restore: mbms-operator, all Ready": "restore",
    "Restore: mbms-operator, all on air": "on air",
    "Restore: mbms-operator, all talkers heard": "silence",
}


def print_report(results: Results) -> None:
    medians = {name: statistics.median(values) for name, values in results.items()}
    print("\n| Figure | Median | Least | Most |\n|---|---|---|---|")
    for name, values in results.items():
        print(f"| {name} | {medians[name]:.4g} | {min(values):.4g} | {max(values):.4g} |")
    print("\n| Figure | Against | Ratio of medians |\n|---|---|---|")
    for name, against in RATIOS:
        if name in medians and against in medians:
            print(f"| {name} | {against} | {medians[name] / medians[against]:.3f} |")
    for names in GROWTHS:
        if all(it in medians and f"{it}, 10,000" in medians for it in names):
            ours, floors = (medians[f"{it}, 10,000"] / medians[it] for it in names)
            print(f"| growth of {names[0]} | that of its floor | {ours / floors:.3f} |")


def plot(results: Results, path: Path) -> None:
    bars = {label: statistics.median(results[name]) for label, name in _BARS.items() if name in results}
    scale, height = 380 / max(bars.values()), 50 + 28 * len(bars)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 760 {height}" font-family="sans-serif" font-size="13">',
        f'<rect width="760" height="{height}" fill="white"/>',
        '<text x="310" y="22" font-weight="bold">Seconds for 1,000 bearers (shorter is better)</text>',
    ]
    for row, (label, seconds) in enumerate(bars.items()):
        y, width, colour = 38 + 28 * row, seconds * scale, "#1f6feb" if "mbms-operator" in label else "#9aa4af"
        parts.append(f'<text x="300" y="{y + 15}" text-anchor="end">{label}</text>')
        parts.append(f'<rect x="310" y="{y}" width="{width:.1f}" height="20" fill="{colour}"/>')
        parts.append(f'<text x="{316 + width:.1f}" y="{y + 15}">{seconds:.2f}</text>')
    path.write_text("\n".join([*parts, "</svg>\n"]))
