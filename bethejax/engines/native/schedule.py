"""Cut a graph of expressions into passes over the bits and the checks, and give them memory.

A pass works out all that it can in registers. A value goes to memory only if it lasts to the next
step, if it crosses between bits and checks, or if several passes want a check rule's result.
"""

import collections
import math
from typing import NamedTuple, TypeAlias

from bethejax.engines.native.expressions import BIT, CHECK, EDGE, FRAME, Expression, Sweep, beneath

Store: TypeAlias = Expression  # of the operation "stored": an array in memory
WALKS = {BIT: "bits", CHECK: "checks", EDGE: "checks", FRAME: "frame"}
_CROSSINGS = "to_edges", "from_edge"


class Pass(NamedTuple):
    """One loop. If it is a sweep, it reads the first `how.carried` arrays that it writes."""

    walk: str
    reads: dict[Expression, Store]
    writes: list[tuple[Expression, Store]]
    how: Sweep = Sweep(1)


def store_for(value: Expression) -> Store:
    return Expression("stored", value.dtype, value.place)


def schedule(results: dict[Store, Expression], given: dict[Expression, Store]) -> list[Pass]:
    """Passes that fill each store of `results`, and leave the other `given` ones as they are."""
    order = beneath(results.values(), given.__contains__)
    groups = _groups(order, set(results.values()), given)
    outputs = collections.defaultdict[Expression, dict[int, Expression]](dict)
    for x in order:
        if x.operation == "swept":
            outputs[x.arguments[0]][x.detail] = x

    # What does each pass read, and which pass is the last to want a value?
    stored, reads, last_use = set(given), [], dict[Expression, float]()
    for at, group in enumerate(groups):
        sweep = group[0] if group[0].operation == "sweep" else None
        roots = sweep.arguments[sweep.detail.carried :] if sweep else group
        reads.append([x for x in beneath(roots, stored.__contains__) if x in stored])
        last_use |= dict.fromkeys([*reads[-1], *(sweep.arguments if sweep else ())], at)
        stored.update(outputs[sweep].values() if sweep else group)
    kept = [x for x, store in given.items() if store not in results]
    last_use |= dict.fromkeys([*kept, *results.values()], math.inf)

    where, homes, passes = dict(given), {x: store for store, x in results.items()}, list[Pass]()

    def is_free(store: Store) -> bool:
        return all(last_use.get(x, -1) <= at for x, own in where.items() if own is store)

    def room_for(value: Expression, taken: list[Store]) -> Store:
        """A new value takes the old one's place if no later pass wants that."""
        home = homes.get(value)
        return home if home and home not in taken and is_free(home) else store_for(value)

    for at, group in enumerate(groups):
        first, sources = group[0], {x: where[x] for x in reads[at]}
        if first.operation != "sweep":
            writes = [(x, room_for(x, [])) for x in group]
            place = first.arguments[0].place if first.operation == "reduce" else first.place
            passes.append(Pass(WALKS[place or FRAME], sources, writes))
            where.update(writes)
            continue
        (repeats, _, carried, noted), stores = first.detail, list[Store]()
        for x in first.arguments[:carried]:
            is_spare = is_free(where[x]) and where[x] not in [*sources.values(), *stores]
            stores.append(where[x] if is_spare else store_for(x))
            passes += [] if is_spare else _copies({stores[-1]: x}, where)
        new = first.arguments[carried:]
        for number in range(carried, len(new) - noted):
            stores.append(room_for(outputs[first].get(number, new[number]), stores))
        stores += [Expression("stored", x.dtype, EDGE, detail=repeats) for x in new[len(stores) :]]
        passes.append(Pass("layers", sources, list(zip(new, stores, strict=True)), first.detail))
        where.update({x: stores[number] for number, x in outputs[first].items()})
    return passes + _copies({x: y for x, y in results.items() if where[y] is not x}, where)


def _groups(
    order: list[Expression], results: set[Expression], given: dict[Expression, Store]
) -> list[list[Expression]]:
    """The values that each pass stores, with the passes in a possible order."""
    stage = dict.fromkeys(given, 0)  # how many passes must come first
    for x in (x for x in order if x not in given):
        waits = x.operation in (*_CROSSINGS, "reduce", "sweep")
        before = (y for y in x.arguments if y not in given)
        stage[x] = max(
            (stage[y] + (waits or y.operation in ("reduce", "swept")) for y in before), default=0
        )

    groups = collections.defaultdict[tuple[float, str, int], list[Expression]](list)
    users = collections.defaultdict[Expression, set[tuple[float, str, int]]](set)
    needed = set(results)
    for x in (x for x in reversed(order) if x not in given):
        is_shared = len(users[x]) > 1 or any(walk == "layers" for _, walk, _ in users[x])
        own: tuple[float, str, int] | None = None
        if x.operation in ("reduce", "sweep"):
            own = stage[x], "layers" if x.operation == "sweep" else "reduce", x.serial
        elif x.operation != "swept" and (x in needed or (x.operation == "by_degree" and is_shared)):
            own = math.inf if x.place == FRAME else stage[x], WALKS[x.place or FRAME], 0
        if own:
            groups[own].append(x)
        for y in x.arguments:
            users[y] |= {own} if own else set() if x.operation in _CROSSINGS else users[x]
        if x.operation in (*_CROSSINGS, "sweep"):
            needed.update(x.arguments[: x.detail.carried if x.operation == "sweep" else 1])
    return [groups[key][::-1] for key in sorted(groups)]


def _copies(wanted: dict[Store, Expression], where: dict[Expression, Store]) -> list[Pass]:
    walks = collections.defaultdict[str, list[tuple[Expression, Store]]](list)
    for store, value in wanted.items():
        walks[WALKS[store.place or FRAME]].append((value, store))
    return [Pass(walk, {x: where[x] for x, _ in own}, own) for walk, own in walks.items()]
