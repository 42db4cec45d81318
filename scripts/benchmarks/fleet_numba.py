"""The fleet model as a scalar numba event loop, parallel over histories: the compiled baseline for speed.

It covers the features of the Section 3.2.2 scenario and refuses the others. State is kept in records, which numba
passes without reference counting, and a tournament tree finds the unit with the next event.
"""

import math
from typing import Any

import numpy as np
from numba import njit, prange
from numpy.typing import ArrayLike
from scipy import special

compiled = njit(cache=True, error_model="numpy")  # no checks for division by zero

OLD, NEW = 0, 1
CORRECTIVE, REPAIR, PREVENTIVE, MAINTENANCE, NONE = range(5)  # most urgent first
CATEGORIES: tuple[str, ...] = ("purchase", "orders", "resale", "holding", "energy", "mobilization", "labour")
CATEGORIES += ("interventions", "planned_loss", "unplanned_loss", "penalty")
READINGS = ("cost", "old_units", "running", "stock")

SWITCHES: dict[str, Any] = dict.fromkeys(
    ("old_wear", "new_wear", "durations", "maintenance", "repairs", "standby"), True
)
SWITCHES |= {"stock": "fixed"}
LEFT_OUT: dict[str, Any] = dict.fromkeys(("j", "old_stock", "price_steps", "financial_period", "pace_steps"), 0)
LEFT_OUT |= {"start_by": math.inf, "deadline": math.inf, "budget": math.inf, "k_by_period": ""}
ZEROS = """shock_rate initial_age initial_age_spread incompatibility_floor incompatibility_first initial_stock
    special_order_lead price order_cost holding_rate mobilization labour_rate planned_loss_rate unplanned_loss_rate
    failure_cost planned_cost repair_cost maintenance_cost discount_rate"""
DEFAULTS = dict.fromkeys(ZEROS.split(), 0.0) | {"learning_factor": 1.0}
REQUIRED = """units crews k duration_shape duration_rate maintenance_min maintenance_max band_1 band_2 factor_low_1
    factor_low_2 factor_low_3 factor_high_1 factor_high_2 factor_high_3 repair_min repair_limit repair_factor_low
    repair_factor_high reorder_point order_quantity lead_shape lead_rate lead_min lead_max standby_rate standby_shape
    standby_scale"""
KIND_DEFAULTS = {"shift": 0.0, "shock_probability": 0.0, "energy_rate": 0.0, "by_new_age": math.inf}
KIND_REQUIRED = "random_rate shape scale maintenance_interval replacement_min replacement_max"


def record(floats: str, integers: str = "") -> np.dtype:
    return np.dtype([(name, "f8") for name in floats.split()] + [(name, "i8") for name in integers.split()])


PARAMETERS = record(" ".join([REQUIRED, *DEFAULTS]))
KIND = record(" ".join([KIND_REQUIRED, *KIND_DEFAULTS]))
# `age` is the effective age at `since`; `due` is the maintenance date, or the end of the job in progress.
UNIT = record("age since fails due last_event", "kind running request job job_fails place")
LOT = record("arrival", "size")
FLEET = record(
    " ".join(["now discount energy_rate last_arrival", *CATEGORIES]),
    "old running failed busy just_freed waiting old_waiting new_waiting on_hand on_order issuing delivered ordered",
)


@compiled
def bounded_gamma(shape: float, rate: float, low: float, high: float) -> float:
    """Draw by rejection, which has the same law as the inverse cdf and is cheaper in scalar code."""
    while True:
        value = np.random.gamma(shape, 1 / rate)
        if low <= value <= high:
            return value


@compiled
def advance(p: Any, f: Any, time: float) -> None:
    """Move the clock and pay the running costs."""
    discount = math.exp(-p.discount_rate * time)
    span = (f.discount - discount) / p.discount_rate if p.discount_rate else time - f.now
    f.energy += span * f.energy_rate
    f.holding += span * p.holding_rate * p.price * f.on_hand
    f.labour += span * p.labour_rate * f.busy
    f.planned_loss += span * p.planned_loss_rate * (p.units - f.running - f.failed)
    f.unplanned_loss += span * p.unplanned_loss_rate * f.failed
    f.now, f.discount, f.just_freed = time, discount, 0


@compiled
def grouped(p: Any, f: Any) -> bool:
    return p.units - f.old >= p.k


@compiled
def run(p: Any, f: Any, unit: Any, kind: Any) -> int:
    """Put a unit into service and return its request."""
    worn = (max(unit.age - kind.shift, 0.0) / kind.scale) ** kind.shape
    wears_out = kind.shift + kind.scale * (worn + np.random.exponential()) ** (1 / kind.shape) - unit.age
    unit.fails = f.now + min(wears_out, np.random.exponential() / kind.random_rate)
    unit.due = f.now + kind.maintenance_interval
    unit.running, unit.since, unit.last_event = 1, f.now, f.now
    f.running += 1
    f.energy_rate += kind.energy_rate
    return PREVENTIVE if unit.kind == OLD and grouped(p, f) else NONE


@compiled
def stop(f: Any, unit: Any, kind: Any) -> None:
    unit.age += f.now - unit.since
    unit.running, unit.fails, unit.due = 0, math.inf, math.inf
    f.running -= 1
    f.energy_rate -= kind.energy_rate


@compiled
def fail(f: Any, unit: Any, kind: Any) -> int:
    """Fail a running unit and return its request."""
    stop(f, unit, kind)
    f.failed += 1
    unit.last_event = f.now
    return CORRECTIVE if unit.request == PREVENTIVE else REPAIR


@compiled
def start_job(p: Any, f: Any, unit: Any, job: int) -> None:
    """Occupy a crew and pay the fixed costs."""
    if f.just_freed:
        f.just_freed -= 1
    else:
        f.mobilization += f.discount * p.mobilization
    f.interventions += f.discount * (p.failure_cost, p.repair_cost, p.planned_cost, p.maintenance_cost)[job]
    f.busy += 1
    unit.job, unit.job_fails = job, 0
    if job == MAINTENANCE:
        unit.due = f.now + bounded_gamma(p.duration_shape, p.duration_rate, p.maintenance_min, p.maintenance_max)
    elif job == REPAIR:
        duration = bounded_gamma(p.duration_shape, p.duration_rate, p.repair_min, math.inf)
        unit.due, unit.job_fails = f.now + min(duration, p.repair_limit), duration > p.repair_limit


@compiled
def fit_spare(p: Any, f: Any, unit: Any, new: Any, lot: Any) -> None:
    """Take a spare from the oldest lot and draw the replacement's duration and outcome."""
    f.on_hand -= 1
    lot.size -= 1
    f.issuing += lot.size == 0
    stored = f.now - lot.arrival
    works = math.exp(-p.standby_rate * stored - (stored / p.standby_scale) ** p.standby_shape)
    if unit.kind == OLD:
        works *= 1 - p.incompatibility_floor - p.incompatibility_first / p.learning_factor ** (p.units - f.old)
        unit.kind = NEW
        f.old -= 1
    unit.job_fails = np.random.random() >= works
    unit.due = f.now + bounded_gamma(p.duration_shape, p.duration_rate, new.replacement_min, new.replacement_max)


@compiled
def finish_job(p: Any, f: Any, unit: Any, kind: Any) -> int:
    """Free the crew, apply the job's effect and return the unit's request."""
    job, unit.job = unit.job, NONE
    f.busy -= 1
    f.just_freed += 1
    f.failed += unit.job_fails - (job <= REPAIR)
    if unit.job_fails:
        unit.due, unit.last_event = math.inf, f.now
        return CORRECTIVE
    if job == REPAIR:
        unit.age *= np.random.uniform(p.repair_factor_low, p.repair_factor_high)
    elif job != MAINTENANCE:
        unit.age = 0.0
    elif unit.age < p.band_1:
        unit.age *= np.random.uniform(p.factor_low_1, p.factor_high_1)
    elif unit.age < p.band_2:
        unit.age *= np.random.uniform(p.factor_low_2, p.factor_high_2)
    else:
        unit.age *= np.random.uniform(p.factor_low_3, p.factor_high_3)
    return run(p, f, unit, kind)


@compiled
def unit_event(p: Any, f: Any, unit: Any, kind: Any) -> int:
    """Handle a job's end, a failure or a maintenance date, and return the unit's request."""
    if not unit.running:
        return finish_job(p, f, unit, kind)
    if unit.fails <= unit.due:
        return fail(f, unit, kind)
    unit.due = math.inf
    if unit.request == PREVENTIVE:
        return PREVENTIVE
    unit.last_event = f.now
    return PREVENTIVE if unit.age + f.now - unit.since >= kind.by_new_age else MAINTENANCE


@compiled
def needs_spare(job: int) -> bool:
    return job in (CORRECTIVE, PREVENTIVE)


@compiled
def review_stock(p: Any, f: Any, lot: Any) -> None:
    """Place an order, in the free slot `lot`, if the position is below the reorder point."""
    to_group = p.k - (p.units - f.old)
    for_old = f.old_waiting
    if to_group <= p.special_order_lead:
        for_old = max(for_old, f.old - int(max(to_group, 0)))
    shortfall = p.reorder_point - (f.on_hand + f.on_order - f.new_waiting - for_old)
    if shortfall > 0:
        f.last_arrival = max(f.last_arrival, f.now + bounded_gamma(p.lead_shape, p.lead_rate, p.lead_min, p.lead_max))
        lot.arrival, lot.size = f.last_arrival, math.ceil(max(p.order_quantity, shortfall))
        f.on_order += lot.size
        f.ordered += 1


@compiled
def history(p: Any, f: Any, kinds: Any, times: np.ndarray, readings: np.ndarray, categories: np.ndarray) -> None:
    """Simulate one history into `readings` (4, times) and the costs at the last time into `categories`."""
    size = int(p.units)
    units, queue = np.zeros(size, UNIT), np.zeros(size, np.int64)
    # A ring of lots, in stock and then on order. Each holds a spare, so the highest position bounds their number.
    ring = 1 << math.ceil(math.log2(size + max(p.reorder_point, 0) + p.order_quantity + 4))
    lots, mask = np.zeros(ring, LOT), ring - 1
    leaves = 1 << math.ceil(math.log2(size))
    earliest, winner = np.full(2 * leaves, math.inf), np.arange(2 * leaves) - leaves

    def schedule(i: int) -> None:
        node = leaves + i
        earliest[node] = min(units[i].fails, units[i].due)
        while node > 1:
            node >>= 1
            child = 2 * node + (earliest[2 * node + 1] < earliest[2 * node])
            earliest[node], winner[node] = earliest[child], winner[child]

    def request(i: int, job: int) -> None:
        unit = units[i]
        change = int(needs_spare(job)) - int(needs_spare(unit.request))
        f.old_waiting += change * (unit.kind == OLD)
        f.new_waiting += change * (unit.kind == NEW)
        if unit.request == NONE and job != NONE:
            queue[f.waiting], unit.place = i, f.waiting
            f.waiting += 1
        elif unit.request != NONE and job == NONE:
            f.waiting -= 1
            moved = queue[f.waiting]
            queue[unit.place], units[moved].place = moved, unit.place
        unit.request = job

    def most_urgent() -> int:
        best, best_job, best_time = -1, NONE, math.inf
        for place in range(f.waiting):
            i = queue[place]
            job, time = units[i].request, units[i].last_event
            if job > best_job or (f.on_hand == 0 and needs_spare(job)):
                continue
            if job < best_job or time < best_time or (time == best_time and i < best):
                best, best_job, best_time = i, job, time
        return best

    def dispatch() -> None:
        while f.busy < p.crews:
            i = most_urgent()
            if i < 0:
                break
            unit, job, was_grouped = units[i], units[i].request, grouped(p, f)
            request(i, NONE)
            if unit.running:
                stop(f, unit, kinds[unit.kind])
            start_job(p, f, unit, job)
            if needs_spare(job):
                fit_spare(p, f, unit, kinds[NEW], lots[f.issuing & mask])
                review_stock(p, f, lots[f.ordered & mask])
            schedule(i)
            if grouped(p, f) and not was_grouped:
                for other in range(size):
                    if units[other].kind == OLD and units[other].running:
                        request(other, PREVENTIVE)

    f.old, f.discount = size, 1.0
    if p.initial_stock:
        lots[0].size = f.on_hand = int(p.initial_stock)
        f.delivered = f.ordered = 1
    for i in range(size):
        units[i].age = p.initial_age + p.initial_age_spread * i / max(size - 1, 1)
        units[i].request = units[i].job = NONE
        request(i, run(p, f, units[i], kinds[OLD]))
        schedule(i)
    review_stock(p, f, lots[f.ordered & mask])
    shock = np.random.exponential() / p.shock_rate if p.shock_rate else math.inf
    read = 0
    while read < len(times):
        while earliest[1] <= f.now:
            i = winner[1]
            request(i, unit_event(p, f, units[i], kinds[units[i].kind]))
            schedule(i)
            review_stock(p, f, lots[f.ordered & mask])
        if shock <= f.now:
            shock += np.random.exponential() / p.shock_rate
            for i in range(size):
                if units[i].running and np.random.random() < kinds[units[i].kind].shock_probability:
                    request(i, fail(f, units[i], kinds[units[i].kind]))
                    schedule(i)
            review_stock(p, f, lots[f.ordered & mask])
        while f.on_order and lots[f.delivered & mask].arrival <= f.now:
            spares = lots[f.delivered & mask].size
            f.delivered += 1
            f.on_order -= spares
            f.on_hand += spares
            f.purchase += f.discount * p.price * spares
            f.orders += f.discount * p.order_cost
        dispatch()
        event = min(earliest[1], shock, lots[f.delivered & mask].arrival if f.on_order else math.inf)
        while read < len(times) and times[read] < event:
            advance(p, f, times[read])
            costs = (f.purchase, f.orders, f.resale, f.holding, f.energy, f.mobilization, f.labour, f.interventions)
            total = 0.0
            for column, cost in enumerate(costs + (f.planned_loss, f.unplanned_loss, f.penalty)):  # noqa: RUF005
                categories[column] = cost
                total += cost
            readings[0, read], readings[1, read] = total, f.old
            readings[2, read], readings[3, read] = f.running, f.on_hand
            read += 1
        advance(p, f, event)


@njit(cache=True, parallel=True)
def all_histories(parameters: Any, kinds: Any, fleets: Any, times: np.ndarray, seeds: np.ndarray) -> tuple:
    readings = np.empty((len(seeds), len(READINGS), len(times)))
    categories = np.empty((len(seeds), len(CATEGORIES)))
    for h in prange(len(seeds)):
        np.random.seed(seeds[h])  # one seed a history, so results do not depend on the number of threads
        history(parameters[0], fleets[h], kinds, times, readings[h], categories[h])
    return readings, categories


def pack(scenario: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return the records of the fleet's parameters and of the two types of unit."""
    prefixes = ("old_", "new_")
    s = LEFT_OUT | DEFAULTS | {a + name: value for a in prefixes for name, value in KIND_DEFAULTS.items()} | scenario
    for name, value in (SWITCHES | LEFT_OUT).items():
        if s.get(name) != value:
            raise ValueError(f"the numba baseline needs {name} = {value!r}, got {s.get(name)!r}")
    for job in ("old_replacement", "new_replacement", "maintenance", "repair", "lead"):
        law = "lead" if job == "lead" else "duration"
        bounds = np.array([s[f"{job}_min"], s.get(f"{job}_max", math.inf)])
        low, high = special.gammainc(s[f"{law}_shape"], s[f"{law}_rate"] * bounds)
        if not high - low > 1e-4:
            raise ValueError(f"the bounds of the {job} time hold too little probability to sample by rejection")
    parameters = np.array([tuple(s[name] for name in PARAMETERS.names or ())], PARAMETERS)
    return parameters, np.array([tuple(s[a + name] for name in KIND.names or ()) for a in prefixes], KIND)


def simulate_all(scenario: dict[str, Any], times: ArrayLike, histories: int, seed: int) -> dict[str, Any]:
    """Return each of READINGS as (histories, times), and under "categories" each history's costs at the last time."""
    grid = np.array(times, float)
    if grid.ndim != 1 or not grid.size or not np.isfinite(grid).all() or grid[0] < 0 or (np.diff(grid) < 0).any():
        raise ValueError("times must be finite, in ascending order, not negative and not empty")
    seeds = np.random.SeedSequence(seed).generate_state(histories)
    readings, categories = all_histories(*pack(scenario), np.zeros(histories, FLEET), grid, seeds)
    result = {name: readings[:, i] for i, name in enumerate(READINGS)}
    return result | {"categories": dict(zip(CATEGORIES, categories.T, strict=True))}


def simulate(scenario: dict[str, Any], times: ArrayLike, histories: int, seed: int) -> np.ndarray:
    """Return the discounted cumulative cost, (histories, times)."""
    return simulate_all(scenario, times, histories, seed)["cost"]
