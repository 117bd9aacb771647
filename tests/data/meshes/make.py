"""Write the meshes of this folder, and what Gmsh itself measures on them. It needs `pip install gmsh`."""

import json
from pathlib import Path

import gmsh
import numpy as np

HERE = Path(__file__).parent
# The order, whether cells are recombined, the format, and further options.
MESHES = {
    "triangles_1": (1, False, 4.1, {}),
    "triangles_2_old": (2, False, 2.2, {}),
    "triangles_3_all": (3, False, 4.1, {"SaveAll": 1}),
    "triangles_4_binary": (4, False, 4.1, {"Binary": 1}),
    "mixed_2_binary_old": (2, None, 2.2, {"Binary": 1}),
    "quadrilaterals_1_first": (1, True, 4.0, {}),
    "quadrilaterals_2_incomplete": (2, True, 4.1, {"SecondOrderIncomplete": 1}),
    "quadrilaterals_3": (3, True, 4.1, {}),
    "quadrilaterals_4_binary": (4, True, 4.1, {"Binary": 1}),
}
# By the corners and whether cells are cut: where the first patch's point (0.25, 0.75) lies in Gmsh's cell.
PLACES = {(3, True): (0.09375, 0.34375), (4, True): (-0.75, -0.25), (4, False): (-0.5, 0.5)}


def sectors(recombined):
    """A quarter ring from the radius 1 to 3, parted at 2. The outer surface runs clockwise."""
    geo = gmsh.model.geo
    centre = geo.addPoint(0, 0, 0)
    low, high = ([geo.addPoint(r * x, r * (1 - x), 0) for r in (1, 2, 3)] for x in (1, 0))
    arcs = [geo.addCircleArc(a, centre, b) for a, b in zip(low, high)]
    bottom, left = ([geo.addLine(*points[i : i + 2]) for i in (0, 1)] for points in (low, high))
    loops = [bottom[0], arcs[1], -left[0], -arcs[0]], [arcs[1], left[1], -arcs[2], -bottom[1]]
    surfaces = [geo.addPlaneSurface([geo.addCurveLoop(loop)]) for loop in loops]
    for curve in (*arcs, *bottom, *left):
        geo.mesh.setTransfiniteCurve(curve, 3 if curve in arcs else 2)
    for surface, chosen in zip(surfaces, (recombined is not False, bool(recombined))):
        geo.mesh.setTransfiniteSurface(surface)
        if chosen:
            geo.mesh.setRecombine(2, surface)
    geo.synchronize()
    curves = {"hot bore": arcs[:1], "außen": arcs[2:], "walls": [arcs[0], arcs[2]], "seam": arcs[1:2], "": bottom}
    for tag, (name, listed) in enumerate(curves.items(), 1):
        gmsh.model.addPhysicalGroup(1, listed, tag, name)
    for tag, (name, listed) in enumerate({"1st-layer": surfaces[:1], "walls": surfaces}.items(), 1):
        gmsh.model.addPhysicalGroup(2, listed, tag, name)


def measured(cut):
    area, points = 0.0, []
    for kind in gmsh.model.mesh.getElementTypes(2):
        nodes, weights = gmsh.model.mesh.getIntegrationPoints(kind, "Gauss12")
        area += np.abs(gmsh.model.mesh.getJacobians(kind, nodes)[1].reshape(-1, len(weights)) @ weights).sum()
        place = PLACES[gmsh.model.mesh.getElementProperties(kind)[5], cut]
        points += gmsh.model.mesh.getJacobians(kind, [*place, 0])[2].reshape(-1, 3)[:, :2].tolist()
    return {"area": area, "points": points}


if __name__ == "__main__":
    found = {}
    for name, (order, recombined, version, options) in MESHES.items():
        gmsh.initialize()
        sectors(recombined)
        for key, value in ({"ElementOrder": order, "MshFileVersion": version} | options).items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(HERE / f"{name}.msh"))
        found[name] = measured(cut=not recombined)
        gmsh.finalize()
    (HERE / "measured.json").write_text(json.dumps(found) + "\n")
