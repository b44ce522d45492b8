"""Tell the detectors in the basis of a memory's observables from those in the other basis.

In a CSS memory every fault is an X error, a Z error or a product of the two, and the two kinds set
off different detectors. An error model does not record the kind, so we look for its traces. Stim's
hints on how to decompose a fault are no such trace: it also splits errors of a single kind.
"""

import collections
import itertools
from collections.abc import Iterable

from scipy.cluster.hierarchy import DisjointSet

from bethejax.quantum.faults import Symptom


def other_basis(symptoms: Iterable[Symptom], elementary: Iterable[Symptom] = ()) -> set[int]:
    """The detectors that are shown to lie outside the observables' basis. In doubt, none.

    `symptoms` are those of all faults. `elementary` are any that we know to be of one kind.
    """
    faults = set(symptoms) - {Symptom()}
    linked = _with_observables(_joined(faults))
    if max(linked, default=-1) < 0:  # no detector says anything about an observable
        return set()
    groups = _same_basis(faults, elementary)
    own = _with_observables(groups)
    kept, dropped = {fault & own for fault in faults}, {(fault & linked) - own for fault in faults}
    # Two groups to be dropped that share a fault might have opposite bases, and so one be ours.
    # A surface code is excused, since its checks of weight 2 would fit either basis.
    is_clear = all(len({groups[at] for at in part}) <= 1 for part in dropped)
    is_shown = _corrects_one_fault(kept) and (is_clear or _is_surface_like(kept, dropped))
    return {at for at in groups if at >= 0} - (own if is_shown else linked)


def second_side(symptoms: Iterable[Symptom], elementary: Iterable[Symptom] = ()) -> set[int]:
    """The detectors and observables in the basis that the first observable is not in, or none."""
    faults, elementary = set(symptoms) - {Symptom()}, list(elementary)
    observables = {at for fault in faults for at in fault if at < 0}
    if (dropped := other_basis(faults, elementary)) or len(observables) < 2:
        return dropped
    # The observables may lie in both bases. Groups that share a fault are then on opposite sides.
    groups = _same_basis(faults, elementary, joins_observables=False)
    shared = {frozenset(groups[at] for at in fault) for fault in faults}
    if max(map(len, shared)) > 2:
        return set()
    pairs = [tuple(pair) for pair in shared if len(pair) == 2]
    colours = _joined([(2 * a + x, 2 * b + 1 - x) for a, b in pairs for x in (0, 1)])
    if (first := 2 * groups[max(observables)]) not in colours or any(
        colours.connected(2 * a, 2 * a + 1) for a, _ in pairs
    ):
        return set()
    other = colours.subset(first + 1)
    side = {at for at in groups if 2 * groups[at] in other}
    parts = {fault & side for fault in faults}, {fault - side for fault in faults}
    return side if all(map(_corrects_one_fault, parts)) else set()


def _same_basis(
    faults: set[Symptom], elementary: Iterable[Symptom], joins_observables: bool = True
) -> DisjointSet:
    """Groups of detectors and observables, within each of which the basis cannot differ."""
    # Checks of opposite bases commute, so they overlap on an even number of qubits, and a Y error
    # on any of those sets off both. So two that share just one fault have the same basis.
    pairs = (pair for fault in faults for pair in itertools.combinations(sorted(fault), 2))
    # That does not hold for two observables, which may anticommute.
    lone = [x for x, count in collections.Counter(pairs).items() if count == 1 and x[1] >= 0]
    observables = {at for fault in faults for at in fault if at < 0 and joins_observables}
    groups = _joined([*({at} for fault in faults for at in fault), observables, *lone, *elementary])

    # A fault in both bases has two parts that also occur alone. So whatever stays together in
    # every such split has one basis. Each merger rules out further splits.
    by_largest = collections.defaultdict(list)
    for fault in faults:
        by_largest[max(fault)].append(fault)
    before = 0
    while before != (before := groups.n_subsets):
        for whole in sorted(faults, key=len):
            if len({groups[at] for at in whole}) == 1:
                continue
            parts = [
                part
                for part in by_largest[max(whole)]
                if part < whole
                and whole - part in faults
                and not {groups[at] for at in part} & {groups[at] for at in whole - part}
            ]
            sides: dict[tuple[bool, ...], int] = {}
            for at in whole:
                groups.merge(at, sides.setdefault(tuple(at in part for part in parts), at))
    return groups


def _is_surface_like(*sides: set[Symptom]) -> bool:
    """Whether no fault sets off over two detectors on a side, and each side has chains of them."""
    for side in sides:
        edges = [[at for at in fault if at >= 0] for fault in side]
        if max(map(len, edges)) > 2 or max(map(len, _joined(edges).subsets())) < 4:
            return False
    return True


def _corrects_one_fault(symptoms: set[Symptom]) -> bool:
    """Whether the detectors tell all these faults apart, and from no fault.

    A memory that cannot do so is too small to show its structure: its faults pair up by chance.
    """
    symptoms = symptoms | {Symptom()}
    return len({Symptom(at for at in fault if at >= 0) for fault in symptoms}) == len(symptoms)


def _joined(sets: Iterable[Iterable[int]]) -> DisjointSet:
    """The groups that a chain of these sets holds together."""
    groups = DisjointSet()
    for members in sets:
        for member in members:
            groups.add(member)
        for pair in itertools.pairwise(members):
            groups.merge(*pair)
    return groups


def _with_observables(groups: DisjointSet) -> set[int]:
    return set().union(*(group for group in groups.subsets() if min(group) < 0))
