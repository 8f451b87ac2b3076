"""Breeds seeds from one generation to the next, as the band widens from the bass upwards.

The seeds work in teams that share nothing. So teams that end at one answer have each found it, and
how many do tells how sure it is.
"""

import concurrent.futures
from typing import Any, NamedTuple

import jax
import numpy as np

from phaserjax.config import Config
from phaserjax.engines import compiling
from phaserjax.fitting.running import devices
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.seeking import breeding
from phaserjax.fitting.seeking.evidence import Evidence
from phaserjax.fitting.seeking.generation import Generation, Orders
from phaserjax.fitting.seeking.space import Space
from phaserjax.machine import resources

TEAM = 128
_CPU_BATCH, _BYTES_A_SEED = 8, 2**22
_STEPS, _LAST_STEPS = 6, 12
_LEAST_KEPT = 16
_KEPT = (0.5, 0.5, 0.5, 0.25, 0.25, 0.125)  # Of a team, after each generation.
_SAME_SHARE, _SAME_COST = 0.03, 0.001  # Teams whose costs are so near have one answer.
_SURE_TEAMS, _FEWEST_TEAMS = 6, 4
_SURE_SHARE = 1 / 3  # Where most teams end elsewhere, a better answer may be rarer still.


class Search(NamedTuple):
    """How sure a search is. Its seeds work in teams that share nothing.

    Attributes:
        seeds, teams: How many there were. There are none if the model could not be searched.
        agreed: How many of the teams ended at the answer.
    """

    seeds: int
    teams: int
    agreed: int

    @property
    def is_sure(self) -> bool:
        """Whether so many found the answer that they are unlikely to have missed a better one."""
        fewest = max(min(_SURE_TEAMS, self.teams), _FEWEST_TEAMS)
        return self.agreed >= max(fewest, _SURE_SHARE * self.teams)

    def describe(self) -> str:
        return f"{self.agreed} of {self.teams} teams of seeds agreed"


class Team(NamedTuple):
    """A team's best vector, that one's cost, and how many seeds it began with."""

    vector: np.ndarray
    cost: float
    size: int

    def agrees_with(self, other: "Team") -> bool:
        return abs(self.cost - other.cost) <= _SAME_SHARE * other.cost + _SAME_COST


def teams_of(seeds: int) -> tuple[int, int]:
    """How many teams so many seeds make, and of what size."""
    count = max(round(seeds / TEAM), min(_FEWEST_TEAMS, seeds // _LEAST_KEPT), 1)
    return count, -(-seeds // count)


def any_process(holds: bool) -> bool:
    """Says whether it holds in any process, so that all the processes of a fit go on or stop
    alike."""
    return bool(devices.gather(holds).any())


class Evolution:
    """A search of one space. Its program is compiled once, and `run` may be called again.

    Attributes:
        evidence, job: They may be replaced, the first by another of its class.
    """

    def __init__(self, space: Space, evidence: Evidence, cfg: Config, job: Job) -> None:
        self._space, self.evidence, self._seed, self.job = space, evidence, cfg.seed, job
        self._mesh = devices.mesh()
        device = self._mesh.local_devices[0]
        is_cpu = device.platform == "cpu"
        batch = _CPU_BATCH if is_cpu else min(devices.batch_size(_BYTES_A_SEED, self._mesh), 512)
        self._batch = cfg.seed_batch or batch
        self._threads = resources.core_count() if is_cpu and self._mesh.size == 1 else 1
        mapped = devices.map_seeds(Generation(space, evidence), self._mesh, self._batch)
        wanted = compiling.ON_ONE_CORE + compiling.WIDEST_VECTORS + compiling.QUICKLY[:1]
        self._program = jax.jit(mapped, compiler_options=compiling.options(wanted, device))
        self._compiled: Any = None

    def run(self, name: str, first: int, count: int, size: int = TEAM) -> list[Team]:
        """Evolves so many teams, numbered from `first`. The given numbers are a seed of team 0.
        Each generation is kept in the job's checkpoint under `name`, and a stop ends it early."""
        space, bands = self._space, self.evidence.BANDS_HZ
        rngs = [np.random.default_rng([self._seed, first + i]) for i in range(count)]
        teams = np.array([breeding.drawn(space, size, rng) for rng in rngs])
        teams[0, 0], safe = space.given if not first else teams[0, 0], 0
        for age in range(len(bands)):
            is_last = age == len(bands) - 1
            # The last points are the same in every run, so that the runs' costs can be compared.
            rng = np.random.default_rng([self._seed, age, 0 if is_last else first])
            kept = self.job.recall(key := f"{name}.{first}.{age}", [0, 0])
            if kept is None:
                if age and self.job.stop_together():
                    break
                kept = self._lived(teams, safe, age, self.evidence.drawn(age, rng))
                self.job.keep(key, kept)
            ranked, costs = kept
            self.job.report("search", age + 1, len(bands), np.nan)
            living = max(round(size * _KEPT[min(age, len(_KEPT) - 1)]), min(size, _LEAST_KEPT))
            safe = living if age == len(bands) - 2 else max(living // 2, 1)
            teams = np.array(
                [breeding.bred(space, *own, living, safe) for own in zip(ranked, rngs)]
            )
        return [Team(own[0], float(cost[0]) + 1e-12, size) for own, cost in zip(ranked, costs)]

    def _lived(self, teams: np.ndarray, safe: int, age: int, drawn: tuple) -> list[np.ndarray]:
        """Each team's vectors and costs after one generation, the best first. Its first `safe`
        seeds keep their LFOs, and the others lock theirs anew."""
        space, is_last = self._space, age == len(self.evidence.BANDS_HZ) - 1
        is_free = space.low < space.high
        for role in "count", *self.evidence.held_roles(age):
            is_free = is_free & ~breeding.has_role(space, role)
        points, data = drawn
        steps, results = _LAST_STEPS if is_last else _STEPS, []
        for seeds, locks in (teams[:, :safe], 0), (teams[:, safe:], len(space.rates_hz)):
            orders = Orders(points, data, np.int32(locks), np.int32(steps), is_free)
            if seeds.size:
                found = self._called(seeds.reshape(-1, seeds.shape[-1]), orders)
                results.append([own.reshape(*seeds.shape[:2], *own.shape[1:]) for own in found])
        vectors, costs = (np.concatenate(own, 1) for own in zip(*results))
        order = np.argsort(costs, 1, kind="stable")
        return [np.take_along_axis(vectors, order[..., None], 1), np.sort(costs, 1)]

    def _called(self, vectors: np.ndarray, orders: Orders) -> list[np.ndarray]:
        """The program's results. Every call has the same number of seeds."""
        mesh, size = self._mesh, self._batch * self._mesh.size
        orders = jax.tree.map(lambda x: np.float32(x) if x.dtype.kind == "f" else x, orders)
        shared = devices.replicate(orders, mesh)

        def arguments(start: int) -> tuple:
            rows = np.minimum(np.arange(start, start + size, dtype=np.int32), len(vectors) - 1)
            return devices.shard((np.float32(vectors[rows]), rows), mesh), shared

        def call(start: int) -> Any:
            return devices.collect(self._compiled(*arguments(start)), size, mesh)

        self._compiled = self._compiled or self._program.lower(*arguments(0)).compile()
        with concurrent.futures.ThreadPoolExecutor(self._threads) as pool:
            results = list(pool.map(call, range(0, len(vectors), size)))
        return [np.concatenate(own)[: len(vectors)] for own in zip(*results)]
