"""Fused loops give torch's results, for every rule and on awkward numbers and layouts."""

import itertools
import math
import random
import shutil
import sys
from contextlib import contextmanager, nullcontext

import pytest
import torch
from torch.nn import functional as F

from torch_cvvb.jit import Recorded
from torch_cvvb.jit.fusion import CannotFuseError, assembly, fused, library, threads
from torch_cvvb.jit.fusion.lowering import Lowering
from torch_cvvb.jit.fusion.pointwise import FORMULAS
from torch_cvvb.jit.fusion.statements import TorchCall
from torch_cvvb.jit.fusion.structured import RULES
from torch_cvvb.jit.recorder import Recorder
from torch_cvvb.jit.simplify import simplify

pytestmark = pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
aten = torch.ops.aten


def compare(fn, first, second, tolerance, floor=0.0):
    """Records on one set of inputs, and plays on another. Returns the calls left to torch."""
    recorder = Recorder(first)
    recorder.run(lambda: fn(*first))
    assert recorder.obstacle is None
    tape = simplify(recorder.tape, recorder.tape.held)
    with torch.no_grad():
        found = fused(tape, nullcontext)(
            *(x.clone() for x in second), *(v.tensor for v in tape.held)
        )
    wanted = fn(*second)
    wanted = [wanted] if torch.is_tensor(wanted) else list(wanted)
    torch.testing.assert_close(found, wanted, rtol=tolerance, atol=floor, equal_nan=True)
    return [str(item.call.op) for item in Lowering(tape).items if isinstance(item, TorchCall)]


UNARY = """neg reciprocal rsqrt ceil sign sgn relu sigmoid tanh softplus log_sigmoid_forward clone
nan_to_num isnan isinf isneginf isposinf logical_not abs sqrt exp expm1 log log1p floor erf erfc
sin cos"""
BINARY = """add sub rsub mul div pow maximum minimum clamp_min clamp_max logaddexp xlogy
special_xlog1py gt ge lt le eq ne logical_and logical_or sigmoid_backward"""
POINTWISE = {name: lambda a, b, name=name: getattr(aten, name)(a) for name in UNARY.split()}
POINTWISE |= {name: getattr(aten, name) for name in BINARY.split()}
POINTWISE |= {
    "numbers": lambda a, b: (a + 0.1, 2 - a, a * 3, a / 3, a / 4, 2 / a, a == 0.1, a > 0.1),
    "powers": lambda a, b: [a**p for p in (0, 1, 2, 3, -1, -2, 0.5, -0.5, 1.7)] + [2**a],
    "clamp": lambda a, b: (a.clamp(-1, 0.1), a.clamp(max=b), a.clamp(min=0)),
    "where": lambda a, b: (torch.where(a > 0, a, b), b.masked_fill(a < 0, -math.inf)),
    "bitwise": lambda a, b: (~(a > 0), (a > 0) & (b > 0), (a > 0) | (b > 0)),
    "casts": lambda a, b: (a.bool(), (a > 0).to(a), a.float().isinf(), a.double()),
    "overflow": lambda a, b: (a.exp().isfinite(), (a * a) == 0),
    "gradients": lambda a, b: (
        aten.threshold_backward(a, b, 0),
        aten.softplus_backward(a.sign(), b, 2, 20),
    ),
    "lgamma": lambda a, b: a.abs().lgamma(),
}
SIZES = [0.0, 1e-310, 1e-40, 1e-20, 1e-9, 0.1, 0.34, 0.5, 1.0, 2.0, 30.0, 100.0, 720.0, 1e30]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", POINTWISE)
def test_formulas_agree_at_the_edges_of_the_number_line(name, dtype):
    edges = torch.tensor([*SIZES, math.inf], dtype=torch.float64).to(dtype)
    edges = torch.cat([edges, -edges, edges[:1] / 0])
    inputs = [x.clone() for x in torch.meshgrid(edges, edges, indexing="ij")]
    info = torch.finfo(dtype)
    floor = info.eps if name in ("logaddexp", "lgamma") else 1e10 * info.tiny
    assert not compare(POINTWISE[name], [x * 0 + 1 for x in inputs], inputs, 8 * info.eps, floor)


def test_exp_and_log_are_right_to_the_last_places():
    torch.manual_seed(0)
    x = torch.randn(3, 3000).double() * torch.tensor([[1e-3], [1.0], [150.0]])
    y = x.exp()
    compare(lambda x, y: (x.exp(), x.expm1(), y.log(), y.log1p()), [x + 1, y + 1], [x, y], 6e-16)


def in_place(x):
    y = x.clone()
    old = y * 2
    y[0].mul_(y[1])
    y[:, 1:].add_(x[:, :-1], alpha=2).lerp_(x[:, 1:], 0.7)
    y[1, 0].zero_()
    y[..., 0].copy_(y[..., 1] + 1)
    y[2].fill_(3).addcmul_(x[0], x[1], value=2).addcdiv_(x[0], x[1].exp())
    return y, old, y + old, torch.lerp(x, y, x.sigmoid())


ROWS, TWICE = torch.tensor([2, 0, 0, 1, -1]), torch.tensor([[0, 1], [1, 1]])
STRUCTURED = {
    "sums": lambda x: (
        x.sum(),
        x.sum(1),
        x.sum((0, 2), True),
        x.mean(-1),
        x.mean(),
        (x > 0).sum(dtype=x.dtype),
    ),
    "extremes": lambda x: (
        x.detach().amax(0),
        x.detach().amin((1, 2)),
        (x > 1).any(1),
        (x > -2).all(2),
    ),
    "logsumexp": lambda x: (
        x.logsumexp(1),
        x.logsumexp((0, 2), True),
        (x.detach() - math.inf).logsumexp(0),
    ),
    "softmax": lambda x: (x.softmax(0), x.log_softmax(-1), F.logsigmoid(x), x.tanh()),
    "joins": lambda x: (torch.cat([x, x[:, :1] * 2], 1), torch.stack([x, x.flip(0, 2)], -1)),
    "slices": lambda x: (x[1, 1::2].exp(), x[..., -1] * 2, F.pad(x, (1, -1, 0, 2), value=3.0)),
    "broadcast slices": lambda x: x[:, :1, :1].expand(x.shape)[:, 1:][..., :1] * x[:, :1],
    "index": lambda x: (x[ROWS], x[:, TWICE], x[TWICE, :, TWICE.T], x[:, TWICE, TWICE[0]]),
    "index_select": lambda x: x.index_select(-1, TWICE[0]).exp(),
    "gather": lambda x: x.gather(1, TWICE[None].expand(3, 2, 2)).exp(),
    "transposes": lambda x: (x[:2, :2, 0].exp().T + x[:2, :2, 0].exp(), x.mT.reshape(-1).sin()),
    "in place": lambda x: (*in_place(x.detach()), x * 2),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(3, 4, 2), (3, 37, 9), (3, 2, 300), (140, 3, 2)])
@pytest.mark.parametrize("name", STRUCTURED)
def test_rules_and_their_gradients_agree_in_every_layout(name, shape, dtype):
    def fn(x):
        x = x.detach().requires_grad_()
        results = STRUCTURED[name](x)
        results = [results] if torch.is_tensor(results) else results
        total = sum(y.sigmoid().sum() for y in results if y.requires_grad)
        grads = torch.autograd.grad(total, x) if torch.is_tensor(total) else ()
        return [y.detach() for y in (*results, *grads)]

    torch.manual_seed(0)
    tolerance = 1e3 * torch.finfo(dtype).eps
    for order in ((0, 1, 2), (2, 0, 1)):
        stored = [torch.randn([shape[d] for d in order], dtype=dtype) for _ in range(2)]
        first, second = (x.movedim((0, 1, 2), order) for x in stored)
        left = compare(fn, [first], [second], tolerance, tolerance)
        assert not [op for op in left if op.split(".")[1] in {*RULES, *FORMULAS} - {"sin", "cos"}]


STEPS = [
    lambda a, b: a * b.tanh(),
    lambda a, b: a - b.T,
    lambda a, b: a + b.mean(0),
    lambda a, b: a[:, :1] + b.flip(1),
    lambda a, b: a.T,
    lambda a, b: a.clone(),
    lambda a, b: (a @ b).tanh(),
    lambda a, b: a.cumsum(0) / 9,
    lambda a, b: a.add_(b.sin()),
    lambda a, b: (a[1:3].copy_(b[:2].cos()), a)[1],
    lambda a, b: (a.diagonal().mul_(0.5), b)[1],
    lambda a, b: a.tril_(),
    lambda a, b: torch.ones_like(a),
]


@pytest.mark.parametrize("seed", range(30))
def test_random_programs_keep_the_order_of_reads_and_writes(seed):
    def fn(*inputs):
        choices, values = random.Random(seed), list(inputs)
        for _ in range(40):
            values.append(choices.choice(STEPS)(*choices.choices(values[-6:], k=2)))
        return [x + 0 for x in values[::5]] + [x + 0 for x in inputs]

    torch.manual_seed(seed)
    first, second = ([torch.randn(20, 20).double() for _ in range(2)] for _ in range(2))
    compare(fn, first, second, 1e-9, 1e-9)


THIN = {
    "whole": lambda y: y.exp().sum(0),
    "views": lambda y: (y[3:40:2, 1:].exp(), y.T[2].exp(), y.view(3, 100, 2, 2)[1:, :, 1].exp()),
    "across rows": lambda y: (y.view(-1)[2:].exp(), y[:4].diagonal().exp()),
    "left to torch": lambda y: y.sin().T.reshape(-1).cumsum(0),
    "written": lambda y: (y[:, 0].mul_(2), y)[1].exp(),
    "returned": lambda y: y,
    "copied": lambda y: y.T @ y.exp().T.contiguous().T.contiguous(),
}


@pytest.mark.parametrize("name", THIN)
def test_a_thin_product_may_be_read_in_any_way(name):
    first, second = ([torch.randn(300, 3).double(), torch.randn(4, 3).double()] for _ in range(2))
    compare(lambda x, beta: THIN[name](x @ beta.T), first, second, 1e-9, 1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("draws", [2, 3, 4, 8, 15, 16])
def test_a_multilevel_gradient_is_all_in_the_kernels(draws, dtype):
    def fn(x, group, beta, effects):
        leaves = beta.detach().requires_grad_(), effects.detach().requires_grad_()
        value = F.logsigmoid((x @ leaves[0].T).T + leaves[1][:, group]).sum(1)
        return value.detach(), *torch.autograd.grad(value.sum(), leaves)

    def inputs():
        x, beta, effects = (
            torch.randn(s, dtype=dtype) for s in [(1203, 7), (draws, 7), (draws, 9)]
        )
        return [x, torch.randint(-9, 9, (1203,)), beta, effects]

    tolerance = 1e3 * torch.finfo(dtype).eps
    assert not compare(fn, inputs(), inputs(), tolerance, tolerance)


NUMBERS = [0.1, 1e-50, 2**24 + 1, 2**24, 2**53 + 1, 2**53, 0, 1]


@pytest.mark.parametrize("name", ["le", "eq", "sub", "logical_and", "sub_"])
def test_operands_are_promoted_as_in_torch(name):
    def tensor(dtype):
        return torch.cat(
            [torch.tensor([x], dtype=torch.float64 if x % 1 else None).to(dtype) for x in NUMBERS]
        )

    def fn(a, b):
        others = [b, *b[:5], *(NUMBERS[:5] if name != "logical_and" else [])]
        return [getattr(a.clone(), name)(other) for other in others]

    dtypes = torch.float32, torch.float64, torch.int64
    for first, second in itertools.product(dtypes[:2] if name == "sub_" else dtypes, dtypes):
        a, b = tensor(first)[:, None].repeat(1, len(NUMBERS)), tensor(second)
        compare(fn, [a * 0, b * 0], [a, b], 0.0)


def test_a_fault_in_a_rule_is_not_taken_for_the_lack_of_one(monkeypatch):
    assert compare(lambda x: x.div(2, rounding_mode="floor"), [torch.ones(2)], [torch.ones(2)], 0)
    monkeypatch.setitem(FORMULAS, "exp", lambda x: x + None)
    with pytest.raises(RuntimeWarning, match="A fault in torch_cvvb"):  # an error in the tests
        warmed(torch.exp, torch.zeros(2))


def test_threads_do_not_change_a_result_whoever_runs_the_parts(monkeypatch):
    def fn(x, group):
        return x.exp().sum(1), x.amax(1), torch.zeros(8, 5).double().index_add(1, group, x)

    monkeypatch.setattr(assembly, "_GRAIN", 1)
    x, group = torch.randn(8, 5000, dtype=torch.float64), torch.randint(5, (5000,))
    serial = warmed(fn, x, group)(x, group)
    torch.set_num_threads(3)
    try:
        recorded = warmed(fn, x, group)
        results = [recorded(x, group) for _ in range(30)]
    finally:
        torch.set_num_threads(1)
    torch.testing.assert_close(results, [results[0]] * 30, rtol=0, atol=0)
    torch.testing.assert_close(results[0], serial, rtol=1e-12, atol=1e-12)
    assert not (threads._entry_point() and torch.equal(results[0][2], serial[2]))


@pytest.mark.parametrize(("shared", "bound"), [(0.5, 0.51), (20.0, 1.1)])
def test_threads_are_used_while_they_save_time(monkeypatch, shared, bound):
    clock = [0.0]

    def run(entry_point, count):
        clock[0] += shared if entry_point else 1.0

    monkeypatch.setattr(threads, "_entry_point", lambda: 1)
    monkeypatch.setattr(threads.time, "perf_counter", lambda: clock[0])
    team = threads.Team(run, 2)
    for _ in range(1000):
        team()
    assert clock[0] < 1000 * bound


def warmed(fn, *args, **options):
    recorded = Recorded(fn, True, **options)
    for _ in range(8):
        recorded(*args)
    return recorded


def test_an_index_out_of_range_raises_torchs_own_error():
    recorded = warmed(lambda x, index: x[index].exp(), torch.zeros(3), torch.tensor([0, 2]))
    assert recorded.tier == "fused"
    for index in (3, -4, 2**62):
        with pytest.raises(IndexError, match="out of bounds"):
            recorded(torch.zeros(3), torch.tensor([0, index]))


def test_a_parameter_may_get_new_storage_of_any_size():
    weight = torch.ones(300, requires_grad=True)
    recorded = warmed(lambda: weight.detach().square().sum())
    for size in (300, 2):
        weight.data = torch.full((size,), 2.0)
        assert recorded() == 4 * size


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_without_a_compiler_the_listing_serves_and_only_a_request_warns(
    monkeypatch, recwarn, tmp_path, compiler
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CXX", compiler)
    quiet = Recorded(torch.exp, name="The step")
    quiet.expect(1000)
    assert [quiet(torch.zeros(())) for _ in range(8)] == [1] * 8
    assert quiet.tier == "listing" and not recwarn
    with pytest.warns(UserWarning, match="cannot be compiled.*C\\+\\+ compiler"):
        assert warmed(torch.exp, torch.zeros(()), name="The step").tier == "listing"


def test_the_one_compilation_is_announced_and_kept(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(library, "_FLAGS", library._FLAGS.replace("-O2", "-O0"))
    announced = []

    @contextmanager
    def compiling():
        announced.append(True)
        yield

    def load():
        monkeypatch.setattr(library, "_loaded", {})
        library.kernels(compiling)
        return len(announced)

    assert load() == load() == 1
    (kept,) = (tmp_path / "torch_cvvb").iterdir()

    def noexec(path, opens=library._open):
        if tmp_path in path.parents:
            raise OSError("failed to map segment from shared object")
        return opens(path)

    with monkeypatch.context() as patch:
        patch.setattr(library, "_open", noexec)
        assert load() == 1
    with monkeypatch.context() as patch, pytest.raises(AssertionError, match="sizes"):
        patch.setattr(library, "SHARED_SIZES", (8, *library.SHARED_SIZES[1:]))
        load()

    damaged = tmp_path / "other" / "torch_cvvb" / kept.name
    damaged.parent.mkdir(parents=True)
    damaged.write_bytes(kept.read_bytes()[:3000])  # which would kill the process that loaded it
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "other"))
    assert load() == 2


def test_a_failed_compiler_is_not_run_again_by_the_next_process(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CXX", "false")
    runs = []
    for _ in range(2):
        monkeypatch.setattr(library, "_loaded", {})
        with pytest.raises(CannotFuseError, match="failed"):
            library.kernels(lambda: nullcontext(runs.append(None)))
    assert len(runs) == 1


def test_a_windows_path_keeps_its_backslashes(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert library._split(r'"C:\My Tools\g++.exe" -IC:\x') == [r"C:\My Tools\g++.exe", r"-IC:\x"]
