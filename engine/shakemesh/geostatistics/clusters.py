"""A k-d tree whose nodes can stand in for their stations, as one surer station at their centre.

A patch is kriged from its own stations and from such clusters of the far ones, which
`choose_clusters` picks. Node 1 is the root, and node n has the children 2n and 2n + 1.
"""

import math
from typing import NamedTuple

import numpy as np

from shakemesh.core.arrays import Floats, Ints
from shakemesh.core.runtime.compiling import helper, kernel, unsigned

_NEAR_SHARE = 0.02  # of a patch's width, added to a distance so that touching clusters go by size


class Clusters(NamedTuple):
    spans: Ints  # (nodes, 2): its stations' places in the tree's order
    means: Floats  # (nodes, 3 + columns): position and values, weighted by precision
    precision: Floats  # the sum of 1 / noise
    radius_m: Floats  # root mean square
    axis: Ints  # along which it is split
    split_m: Floats
    order: Ints  # the station at each place

    @classmethod
    def of(cls, places_m: Floats, values: Floats, noise: Floats) -> "Clusters":
        depth = (len(places_m) - 1).bit_length()
        nodes = 2 ** (depth + 1)
        rows = np.column_stack([places_m, values])
        tree = cls(
            spans=np.zeros((nodes, 2), np.int64),
            means=np.empty((nodes, rows.shape[1])),
            precision=np.empty(nodes),
            radius_m=np.zeros(nodes),
            axis=np.zeros(nodes, np.int64),
            split_m=np.zeros(nodes),
            order=np.arange(len(rows)),
        )
        _grow(tree, np.ascontiguousarray(rows), 1 / noise)
        return tree


@kernel
def _grow(tree: Clusters, rows: Floats, precision: Floats) -> None:
    """Split each node at its median, from the root down; then join their means, back up."""
    order = tree.order
    spans = tree.spans
    means = tree.means
    spans[1, 1] = len(rows)
    for node in range(1, len(spans)):
        start = spans[node, 0]
        end = spans[node, 1]
        if end - start > 1:
            axis = _widest_axis(rows, order[start:end])
            middle = (start + end) // 2
            _select(rows, axis, order[start:end], middle - start)
            tree.axis[node] = axis
            tree.split_m[node] = rows[order[middle], axis]
            spans[2 * node, 0] = start
            spans[2 * node, 1] = middle
            spans[2 * node + 1, 0] = middle
            spans[2 * node + 1, 1] = end
    for node in range(len(spans) - 1, 0, -1):
        start = spans[node, 0]
        end = spans[node, 1]
        if end - start == 1:
            tree.precision[node] = precision[order[start]]
            for index in range(rows.shape[1]):
                means[node, index] = rows[order[start], index]
        elif end > start:
            low = 2 * node
            high = 2 * node + 1
            apart = 0.0
            tree.precision[node] = tree.precision[low] + tree.precision[high]
            share = tree.precision[high] / tree.precision[node]
            for index in range(rows.shape[1]):
                step = means[high, index] - means[low, index]
                means[node, index] = means[low, index] + share * step
                if index < 3:
                    apart += step * step
            within = (1 - share) * tree.radius_m[low] ** 2 + share * tree.radius_m[high] ** 2
            tree.radius_m[node] = math.sqrt(within + share * (1 - share) * apart)


@helper
def _widest_axis(rows: Floats, members: Ints) -> int:
    widest = 0
    extent = -1.0
    for axis in range(3):
        low = math.inf
        high = -math.inf
        for member in members:
            low = min(low, rows[member, axis])
            high = max(high, rows[member, axis])
        if high - low > extent:
            widest = axis
            extent = high - low
    return widest


@helper
def _select(rows: Floats, axis: int, members: Ints, rank: int) -> None:
    """Quickselect: none before `rank` then lies beyond it, and none after it lies short of it."""
    first = 0
    last = len(members) - 1
    while first < last:
        pivot = rows[members[rank], axis]
        low = first
        high = last
        while low <= high:
            while rows[members[low], axis] < pivot:
                low += 1
            while rows[members[high], axis] > pivot:
                high -= 1
            if low <= high:
                members[low], members[high] = members[high], members[low]
                low = low + 1
                high = high - 1
        if high < rank:
            first = low
        if rank < low:
            last = high


@helper
def choose_clusters(tree: Clusters, own: int, box_m: Floats, nodes: Ints, priority: Floats) -> None:
    """Fill `nodes` with clusters that hold every station once: single ones in the node `own` and
    near its box, and ever larger ones farther out. There must be as many stations as `nodes`.

    From the root on, the cluster that looks largest from the box is split in two, again and again.
    """
    nodes[0] = 1
    priority[0] = math.inf
    near_m = _NEAR_SHARE * max(box_m[1, 0] - box_m[0, 0], box_m[1, 1] - box_m[0, 1]) + 1e-3
    for count in range(1, len(nodes)):
        largest = 0
        highest = -math.inf
        for index in range(count):
            if priority[unsigned(index)] > highest:
                largest = index
                highest = priority[unsigned(index)]
        parent = nodes[largest]
        for index, node in ((largest, 2 * parent), (count, 2 * parent + 1)):
            nodes[index] = node
            priority[index] = _priority(tree, node, own, box_m, near_m)


@helper
def _priority(tree: Clusters, node: int, own: int, box_m: Floats, near_m: float) -> float:
    """Its radius over its distance from the box."""
    start = tree.spans[node, 0]
    end = tree.spans[node, 1]
    if end - start == 1:
        return -1.0  # one station cannot be split
    if start < tree.spans[own, 1] and end > tree.spans[own, 0]:
        return math.inf  # it holds some of the patch's own
    squared = 0.0
    for axis in range(3):
        at_m = tree.means[node, axis]
        squared += max(box_m[0, axis] - at_m, at_m - box_m[1, axis], 0.0) ** 2
    radius_m: float = tree.radius_m[node]
    return radius_m / (max(math.sqrt(squared) - radius_m, 0.0) + near_m)
