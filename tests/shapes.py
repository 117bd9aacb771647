"""Shapes of patches that several tests use."""

import math

ORIGIN = [0, 0]
# The unit square in four. The second patch is turned by half, the third by a quarter, and the last is left-handed.
QUARTERS = {
    "points": {f"p{i}{j}": [i / 2, j / 2] for i in range(3) for j in range(3)},
    "patches": [
        ["p00", "p10", "p11", "p01"],
        ["p21", "p11", "p10", "p20"],
        ["p11", "p12", "p02", "p01"],
        ["p22", "p21", "p11", "p12"],
    ],
    "sides": {
        "x_min": ["p00", "p01", "p02"],
        "x_max": ["p20", "p21", "p22"],
        "y_min": ["p00", "p10", "p20"],
        "y_max": ["p02", "p12", "p22"],
    },
}
HALVED = {"x": [0, 0.5, 1], "y": [0, 0.5, 1]}


def cable(radius=1):
    """A quarter disc of radius 2, with a collapsed core."""
    return {
        "points": {"o": ORIGIN, "a": [radius, 0], "b": [0, radius], "c": [2, 0], "d": [0, 2]},
        "edges": [
            {"ends": ["a", "b"], "centre": "o"},
            {"ends": ["d", "c"], "x": "2*sin(pi*s/2)", "y": "2*cos(pi*s/2)"},
        ],
        "patches": {"core": [["o", "a", "b"]], "sheath": [["a", "b", "d", "c"]]},
        "sides": {"skin": ["c", "d"], "bottom": ["o", "a", "c"], "left": ["o", "b", "d"]},
    }


def disc():
    """Of radius 1, in five patches whose shared edges are curved too."""
    signs, h = [(-1, -1), (1, -1), (1, 1), (-1, 1)], math.sqrt(0.5)
    points = {name: [0.35 * x, 0.35 * y] for name, (x, y) in zip("abcd", signs)}
    points |= {name: [h * x, h * y] for name, (x, y) in zip("ABCD", signs)}
    edges = [{"ends": list(ends), "centre": ORIGIN} for ends in ("AB", "BC", "DC", "DA")]
    edges += [
        {"ends": ["a", "b"], "centre": [0, 0.9]},
        {"ends": ["b", "c"], "x": "0.35 + 0.1*sin(pi*s)", "y": "0.7*s - 0.35"},
    ]
    patches = [list(corners) for corners in ("abcd", "ABba", "cCBb", "CDdc", "adDA")]
    return {"points": points, "edges": edges, "patches": patches, "sides": {"top": ["C", "D"]}}


def squares(columns, rows):
    points = {f"p{i}_{j}": [i / columns, j / rows] for i in range(columns + 1) for j in range(rows + 1)}
    steps = (0, 0), (1, 0), (1, 1), (0, 1)
    patches = [[f"p{i + a}_{j + b}" for a, b in steps] for i in range(columns) for j in range(rows)]
    return {"points": points, "patches": patches}
