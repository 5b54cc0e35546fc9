"""Large graphs: published values, reach, and cost that grows linearly."""

import re

import jax
import numpy as np
import pytest
from kit import KEY, torus, z_score

import rrjax
from rrjax import Coloring, HardCore, Ising, Potts, RandomCluster

pytestmark = pytest.mark.optimized

TORUS = torus(64)
SLOW = pytest.mark.slow


def energy_per_site(model, values):
    return np.asarray(jax.vmap(model.energy)(values)) / model.size


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sweep", "improved"])
def test_hard_square_density_matches_its_series(method):
    fugacity = 0.05  # the first term left out is about 1e-5, a third of the standard error
    series = np.polyval([-601905, 79780, -10739, 1476, -209, 31, -5, 1, 0], fugacity)
    values = rrjax.sample(KEY, HardCore(TORUS, fugacity=fugacity), 8192, method=method).values
    assert abs(z_score(np.mean(values, axis=1), series)) < 4


@pytest.mark.parametrize(
    ("beta", "method", "kaufman"),
    [
        (0.1, "sweep", -0.2033773910973557),
        (-0.1, "sweep", 0.2033773910973557),
        pytest.param(0.1, "edge", -0.2033773910973557, marks=SLOW),
        pytest.param(0.1, "heat_bath", -0.2033773910973557, marks=SLOW),
        (0.2, "cluster", -0.4282288332403481),
    ],
)
@pytest.mark.slow_after(1)
def test_ising_energy_matches_kaufman(beta, method, kaufman):
    model = Ising(TORUS, beta=beta)
    assert (
        abs(z_score(energy_per_site(model, rrjax.sample(KEY, model, 2048, method=method).values), kaufman))
        < 4
    )


@pytest.mark.slow
def test_potts_with_two_colours_is_ising_at_half_the_beta():
    colors = rrjax.sample(KEY, Potts(TORUS, num_colors=2, beta=0.2), 1024).values
    assert abs(z_score(energy_per_site(Ising(TORUS, beta=0.1), 2 * colors - 1), -0.2033773910973557)) < 4


@SLOW
@pytest.mark.parametrize(
    ("build", "method"),
    [
        (lambda g: HardCore(g, fugacity=0.6), None),
        (lambda g: HardCore(g, fugacity=0.6), "improved"),
        (lambda g: Ising(g, beta=0.16), None),
        (lambda g: Ising(g, beta=-0.16), None),
        (lambda g: Ising(g, beta=0.3), "cluster"),
        (lambda g: RandomCluster(g, p=0.45, q=2), None),
        (lambda g: Coloring(g, num_colors=8), None),
    ],
)
def test_reach_on_the_100_by_100_torus(build, method):
    model = build(torus(100))
    assert np.isfinite(model.log_weight(rrjax.sample(KEY, model, 32, method=method).values)).all()


def compiled(model, **options):
    return jax.jit(lambda key, model: rrjax.sample(key, model, 32, **options)).lower(KEY, model).compile()


@pytest.mark.slow
def test_memory_is_linear_with_a_hub():
    n = 100_000
    spokes = np.stack([np.zeros(10_000, int), np.arange(2, 10_002)], axis=1)
    ring = np.stack([np.arange(n), (np.arange(n) + 1) % n], axis=1)
    model = HardCore(rrjax.Graph.from_edges(np.concatenate([ring, spokes])), fugacity=0.001)
    program = compiled(model)
    assert program.memory_analysis().temp_size_in_bytes < 1000 * n  # padding to the hub would take 40,000 n
    assert np.isfinite(model.log_weight(program(KEY, model).values)).all()


@pytest.mark.slow
def test_working_memory_does_not_grow_with_the_number_of_samples():
    def working(count):
        function = jax.jit(lambda key, model: rrjax.sample(key, model, count, method="basic"))
        memory = function.lower(KEY, HardCore(TORUS, fugacity=0.1)).compile().memory_analysis()
        return memory.temp_size_in_bytes

    assert working(2**16) < working(2**10) + 16 * 2**16


def loop_copies(text, smallest):
    """For each computation of a compiled program that copies a large array, how deep in loops it lies."""
    blocks = dict(re.findall(r"^(?:ENTRY )?%([\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))
    depths = []

    def visit(name, depth):
        for shape in re.findall(r"= \w+\[([\d,]+)\]\S* copy\(", blocks[name]):
            if np.prod([int(side) for side in shape.split(",")]) >= smallest:
                depths.append(depth)
        for kind, callee in re.findall(r"(body|condition|calls|to_apply)=%([\w.-]+)", blocks[name]):
            visit(callee, depth + (kind in ("body", "condition")))

    visit(re.search(r"^ENTRY %([\w.-]+)", text, re.M)[1], 0)
    return depths


@pytest.mark.parametrize("driver", ["sequential", "lockstep"])
@pytest.mark.parametrize(
    ("build", "method"),
    [
        (lambda g: HardCore(g, fugacity=0.3), "improved"),
        pytest.param(lambda g: Ising(g, beta=0.1), "edge", marks=SLOW),
        pytest.param(lambda g: Ising(g, beta=0.1), "heat_bath", marks=SLOW),
        pytest.param(lambda g: RandomCluster(g, p=0.3, q=2), "tree", marks=SLOW),
        pytest.param(lambda g: Coloring(g, num_colors=16), "bans", marks=SLOW),
    ],
)
def test_a_step_copies_no_array_of_the_state(build, method, driver):
    """The two outer loops are over chunks and over rows (or refills). All that is deeper is in a step."""
    text = compiled(build(TORUS), method=method, driver=driver).as_text()
    assert max(loop_copies(text, TORUS.num_nodes), default=0) <= 2


def test_a_copy_in_a_loop_would_be_seen():
    def swap(x):
        return jax.lax.fori_loop(0, 9, lambda _, c: (c[1], c[0] + 1), (x, -x))

    assert max(loop_copies(jax.jit(swap).lower(np.zeros(5000)).compile().as_text(), 5000)) == 1
