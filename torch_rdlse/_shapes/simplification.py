"""Fewer points for lines and meshes, within a tolerance."""

import numpy as np

_MIN_ALIGNMENT = 0.3  # the cosine by which a merge may turn a triangle


def simplify_line(line: np.ndarray, tolerance: float) -> np.ndarray:
    """Douglas and Peucker's method for a closed line, which stays at least a triangle."""
    from skimage.measure import approximate_polygon

    for share in (1, 1 / 2, 1 / 4, 1 / 16) if tolerance else ():
        if len(simplified := approximate_polygon(line, share * tolerance)) > 3:
            return simplified
    return line


def _normals(corners: np.ndarray) -> np.ndarray:
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    return normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-30)


def _quadrics(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """For each vertex, the form that sums a point's squared distances to its triangles' planes."""
    normals = _normals(vertices[faces])
    planes = np.c_[normals, -(normals * vertices[faces[:, 0]]).sum(1)]
    quadrics = np.zeros((len(vertices), 4, 4))
    np.add.at(quadrics, faces, (planes[:, :, None] * planes[:, None])[:, None])
    return quadrics


def _merges(
    vertices: np.ndarray, faces: np.ndarray, quadrics: np.ndarray, limit: float, turn: int
) -> tuple[np.ndarray, np.ndarray]:
    """Vertices that can go, none next to another, and the neighbour that takes each one's place."""
    from scipy.sparse import csr_array

    count, sources, targets = len(vertices), faces.ravel(), np.roll(faces, 1, 1).ravel()
    links = csr_array((np.ones(len(sources)), (sources, targets)), (count, count))
    degrees, points = np.diff(links.indptr), np.c_[vertices, np.ones(count)]
    costs = np.einsum("ei,eij,ej->e", points[targets], quadrics[sources], points[targets])
    costs += np.einsum("vi,vij,vj->v", points, quadrics, points)[targets]
    # An edge whose ends share a third neighbour would pinch the surface.
    safe = ((links @ links)[sources, targets] == 2) & (degrees[sources] + degrees[targets] > 6)
    edges = np.flatnonzero(safe & (costs <= limit))
    # Chance in the order lets many merge at once, and another edge be tried where one failed.
    edges = edges[np.argsort(costs[edges] / limit + np.random.default_rng(turn).random(len(edges)))]
    priority, target = np.full(count, np.inf), np.arange(count)
    leaving, first = np.unique(sources[edges], return_index=True)
    priority[leaving], target[leaving] = first, targets[edges[first]]

    normals = _normals(vertices[faces])
    for corner in range(3):
        moved = faces.copy()
        moved[:, corner] = target[faces[:, corner]]
        stays = (moved != np.roll(moved, 1, 1)).all(1) & normals.any(1)
        turned = (_normals(vertices[moved]) * normals).sum(1) < _MIN_ALIGNMENT
        priority[faces[stays & turned, corner]] = np.inf
    best = priority
    for _ in range(2):
        before, best = best, best.copy()
        np.minimum.at(best, sources, before[targets])
    leaving = np.flatnonzero((priority == best) & (priority < np.inf))
    return leaving, target[leaving]


def decimate_mesh(
    vertices: np.ndarray, faces: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Collapse edges of a closed mesh, by Garland and Heckbert's quadrics."""
    if tolerance == 0:
        return vertices, faces
    quadrics, turn, merged = _quadrics(vertices, faces), 0, len(vertices)
    while merged > len(vertices) / 500:
        leaving, targets = _merges(vertices, faces, quadrics, tolerance**2, turn)
        quadrics[targets] += quadrics[leaving]
        kept = np.ones(len(vertices), bool)
        kept[leaving] = False
        numbers = (kept.cumsum() - 1).astype(faces.dtype)
        numbers[leaving] = numbers[targets]
        faces = numbers[faces]
        faces = faces[(faces != np.roll(faces, 1, 1)).all(1)]
        vertices, quadrics, turn, merged = vertices[kept], quadrics[kept], turn + 1, len(leaving)
    return vertices, faces
