"""The layers behave as PyTorch users expect of any module."""

import copy
import pickle

import pytest
import torch
from support import BACKWARDS, LAYERS, METHODS, fake_cuda, small
from torch.utils._python_dispatch import TorchDispatchMode

import ppa_torch as ppa

each_layer = pytest.mark.parametrize("kind", LAYERS)
LEARN = {
    "deblur": ["lam", "steps", "kernel"],
    "denoise": ["lam", "steps"],
    "lasso": ["lam", "steps", "dictionary"],
}


@each_layer
@pytest.mark.parametrize("learns", [False, True])
def test_copies_and_state_dicts_give_the_same_results(kind, learns):
    options = {"learn": LEARN[kind] if learns else (), "method": ppa.CPPA(relaxation=1.5)}
    layer, y = small(kind, **options)
    for tensor in layer.state_dict().values():
        tensor.mul_(1.1).add_(0.01)
    expected, other = layer(y), small(kind, **options)[0]
    other.load_state_dict(layer.state_dict())
    for twin in (other, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(y), expected)
    assert "lam=" in repr(layer)


def test_stored_weights_keep_their_names_and_meaning():
    """Format 1. Whatever changes here needs a migration."""
    assert list(small("deblur")[0].state_dict()) == ["lam", "kernel"]
    assert list(small("lasso", learn=LEARN["lasso"])[0].state_dict()) == [
        "raw_steps",
        "raw_lam",
        "dictionary",
    ]
    layer = ppa.TVDeblur(torch.ones(1, 2), learn=LEARN["deblur"], max_iter=1, per_iteration=True)
    stored = {"raw_steps": [[1.0, -2.0]], "raw_lam": [-2.0], "raw_kernel": [[[0.0, -1.0]]]}
    layer.load_state_dict({name: torch.tensor(value) for name, value in stored.items()})
    assert layer.lam.item() == pytest.approx(0.135335, rel=1e-5)
    assert layer.kernel.flatten().tolist() == pytest.approx([0.731059, 0.268941], rel=1e-5)
    assert layer(torch.tensor([[0.0, 1.0, 1.0, 0.0]]))[0].tolist() == pytest.approx(
        [-0.11637, 0.19482, 1.11637, 0.80518], abs=2e-5
    )


@each_layer
def test_inference_mode_then_training(kind):
    layer, y = small(kind, learn=LEARN[kind])
    with torch.inference_mode():
        expected = layer(y.clone())
    x = layer(y)
    x.sum().backward()
    torch.testing.assert_close(x, expected)
    assert all(p.grad.isfinite().all() for p in layer.parameters())


def test_a_result_that_needed_no_gradient_can_still_enter_a_graph():
    layer, y = small("deblur")
    weight, x = torch.ones((), requires_grad=True), layer(y)
    (weight * x).sum().backward()
    torch.testing.assert_close(weight.grad, x.sum())
    del layer.lam  # As pruning and other reparametrisations do.
    layer.lam = 0.01 * weight
    assert layer(y).requires_grad


def test_a_kernel_that_is_changed_in_place_is_seen():
    layer, y = small("deblur", tol=0, max_iter=5)
    before = layer(y)
    layer.kernel.data[0] = 0
    fresh = ppa.TVDeblur(layer.kernel, 0.01, tol=0, max_iter=5)(y, layer.kernel.requires_grad_())
    layer.kernel.requires_grad_(False)
    torch.testing.assert_close(layer(y), fresh)
    assert not torch.allclose(before, fresh)


@pytest.mark.parametrize("boundary", ["circular", "open"])
def test_a_vectorised_jacobian_equals_that_of_a_loop(boundary):
    layer, y = small("deblur", batch=1, tol=0, max_iter=3, learn="steps", boundary=boundary)

    def run(y, raw, *kernel):
        x = torch.func.functional_call(layer, {"raw_steps": raw}, (y, *kernel))
        return ppa.FeatureTV(2)(x)[0, 0, 0]

    for inputs in (y, torch.zeros(2)), (y, torch.zeros(2), layer.kernel):
        found = (torch.autograd.functional.jacobian(run, inputs, vectorize=v) for v in (1, 0))
        torch.testing.assert_close(*found, rtol=1e-4, atol=1e-5)
    with pytest.raises(RuntimeError, match="batched gradients"):
        torch.autograd.functional.jacobian(ppa.TVDenoise(backward="implicit"), y, vectorize=True)


@each_layer
def test_memory_layout_does_not_matter(kind):
    layer, y = small(kind)
    layouts = [
        y.mT.contiguous().mT,
        torch.stack([y, y], -1)[..., 0],
        torch.cat([y[0].flatten()[:1], y.flatten()])[1:].view_as(y),
    ]
    if y.ndim == 4:
        layouts.append(y.contiguous(memory_format=torch.channels_last))
    for strided in layouts:
        torch.testing.assert_close(layer(strided), layer(y))


@each_layer
def test_the_result_may_be_changed_in_place(kind):
    layer, y = small(kind, tol=0, max_iter=4, learn=LEARN[kind])
    grads = [
        torch.autograd.grad(finish(layer(y)).sum(), list(layer.parameters()))
        for finish in (torch.relu, torch.relu_)
    ]
    torch.testing.assert_close(*grads)


@each_layer
@pytest.mark.parametrize("backward", BACKWARDS)
def test_empty_batches(kind, backward):
    layer, y = small(kind, backward=backward, learn=["lam"])
    solution = layer.solve(y[:0].requires_grad_())
    solution.x.sum().backward()
    assert solution.x.shape == (0, *layer(y).shape[1:])
    assert solution.iterations.shape == solution.gap.shape == (0,)
    assert layer.raw_lam.grad == 0


@pytest.mark.slow
@each_layer
@pytest.mark.parametrize("backward", BACKWARDS)
def test_vmap_and_grad_give_per_sample_results(kind, backward):
    layer, y = small(kind, torch.float64, backward=backward, tol=1e-5, method="admm")
    torch.testing.assert_close(torch.func.vmap(layer)(y), layer(y))

    def loss(y, lam):
        return layer(y, lam=lam).square().sum()

    lam = torch.tensor([0.02, 0.03, 0.05], dtype=torch.float64)
    found = torch.func.vmap(torch.func.grad(loss, (0, 1)))(y, lam)
    expected = torch.autograd.grad(loss(y.requires_grad_(), lam.requires_grad_()), (y, lam))
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-4)


def test_vmap_takes_steps_to_the_solution_that_the_lasso_finds_exactly():
    layer, y = small("lasso", torch.float64, tol=1e-10)
    torch.testing.assert_close(torch.func.vmap(layer)(y), layer(y))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("deblur", {"method": "cppa", "boundary": "reflect", "bounds": (0, 1)}),
        ("deblur", {"per_iteration": True, "backward": "checkpoint"}),
        ("lasso", {"method": "pdhg"}),
        ("lasso", {"backward": "implicit"}),
    ],
    ids=str,
)
def test_compiles_as_one_graph(kind, options):
    torch.compiler.reset()
    layer, y = small(kind, tol=0, max_iter=2, learn=LEARN[kind], **options)
    results = [run(y) for run in (layer, torch.compile(layer, fullgraph=True, backend="aot_eager"))]
    grads = [torch.autograd.grad(x.square().sum(), layer.raw_lam) for x in results]
    torch.testing.assert_close(*zip(results, grads, strict=True), atol=1e-4, rtol=1e-3)


def newer_layers():
    halve = ppa.operators.Downsampling(torch.rand(3, 3) / 4, 2)
    scan = ppa.operators.MaskedFourier(
        torch.rand(6, 6) + 0.1, torch.randn(2, 6, 6, dtype=torch.cfloat)
    )
    return {
        "deblur": (ppa.TVDeblur(torch.rand(3, 3) / 4, 0.01, learn=["lam"]), (2, 6, 6)),
        "lasso": (ppa.Lasso(torch.randn(6, 9), 0.1, positive=True, learn=["dictionary"]), (6,)),
        "enlarge": (ppa.Reconstruct(halve, 0.01, "huber", learn=["operator"]), (2, 6, 6)),
        "coils": (ppa.Reconstruct(scan, 0.01, learn=["lam"]), (2, 6, 6)),
        "filters": (ppa.ConvLasso(torch.randn(3, 2, 3, 3), 0.3, learn=["filters"]), (2, 6, 6)),
        "features": (ppa.FeatureTV(2), (2, 6, 6)),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", list(newer_layers()))
def test_default_options_compile_and_export_as_one_operation_of_any_batch(name):
    torch.compiler.reset()
    layer, shape = newer_layers()[name]
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend="aot_eager")
    program = torch.export.export(
        layer, (torch.rand(4, *shape),), dynamic_shapes=({0: torch.export.Dim.AUTO},)
    )
    assert len(program.graph.nodes) < 30
    for batch in (3, 5):
        y, results = torch.rand(batch, *shape, requires_grad=True), []
        for run in (layer, compiled):
            x = run(y)
            results.append(
                (x, *torch.autograd.grad(x.abs().square().sum(), [y, *layer.parameters()]))
            )
        torch.testing.assert_close(*results)
        torch.testing.assert_close(program.module()(y), results[0][0])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["deblur", "lasso"])
def test_exports_to_onnx_with_any_batch(kind):
    runtime = pytest.importorskip("onnxruntime")
    layer, y = small(kind, tol=0, max_iter=2)
    program = torch.onnx.export(
        layer.eval(),
        (y,),
        dynamo=True,
        dynamic_shapes=({0: torch.export.Dim.DYNAMIC},),
        optimize=False,
        verbose=False,
    )
    session, other = (
        runtime.InferenceSession(program.model_proto.SerializeToString()),
        torch.cat([y, 2 * y]),
    )
    (found,) = session.run(None, {session.get_inputs()[0].name: other.numpy()})
    torch.testing.assert_close(torch.from_numpy(found), layer(other), atol=1e-4, rtol=0)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_tracing_refuses_a_run_that_stops_by_itself():
    layer, y = small("deblur")
    with pytest.raises(RuntimeError, match="set tol=0"):
        torch.jit.trace(layer, y)


@pytest.mark.parametrize("backward", BACKWARDS)
def test_products_are_exact_both_ways_and_the_callers_setting_stays(backward):
    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            if op in (torch.ops.aten.mm.default, torch.ops.aten.addmm.default):
                seen.add(
                    torch.get_float32_matmul_precision()
                    if args[0].dtype == torch.float32
                    else "highest"
                )
            return op(*args, **(kwargs or {}))

    (layer, y), seen = small("lasso", learn=["dictionary"], backward=backward, l2=0.1), set()
    torch.set_float32_matmul_precision("high")
    try:
        with Watch():
            layer(y).sum().backward()
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {"highest"}


def test_a_fixed_lam_is_single_precision_and_loses_no_digit():
    layer, y = ppa.TVDenoise(0.1), torch.rand(5, 5, dtype=torch.float64)
    assert layer.lam.dtype == torch.float32
    assert torch.equal(layer(y), layer(y, lam=0.1))
    layer.load_state_dict({"lam": torch.tensor(0.3, dtype=torch.float64)})
    assert layer.double().lam.item() == 0.3


def test_a_compiled_implicit_gradient_approaches_the_exact_one():
    torch.compiler.reset()
    layer = ppa.TVDenoise(
        0.1, ndim=1, method=ppa.ADMM(1.0, 1.0), backward="implicit", tol=0, max_iter=16
    )
    y = torch.tensor([0.0, 1.0, 3.0], requires_grad=True)
    torch.compile(layer, fullgraph=True, backend="eager")(y)[0].backward()
    assert y.grad.tolist() == pytest.approx([1, 0, 0], abs=0.02)


@each_layer
@pytest.mark.parametrize("method", ["admm", "cppa"])
def test_exports(kind, method):
    layer, y = small(kind, method=method, tol=0, max_iter=3, learn=["lam"])
    exported = torch.export.export(layer, (y,)).module()
    torch.testing.assert_close(exported(y.flip(0) * 2), layer(y.flip(0) * 2), atol=1e-4, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", [*LAYERS, "everything", "learned"])
def test_fake_cuda_tensors_find_no_host_read_and_no_cpu_tensor(kind, method):
    if kind == "everything":
        layer, y = small(
            "deblur",
            method=method,
            tol=0,
            max_iter=2,
            boundary="reflect",
            fidelity="poisson",
            bounds=(0, 1),
        )
    elif kind == "learned":
        layer, y = ppa.LearnedDeblur(2), torch.rand(1, 3, 12, 12)
    else:
        layer, y = small(kind, method=method, tol=0, max_iter=2, learn=LEARN[kind])
    stored = layer.state_dict()
    with fake_cuda(), torch.no_grad():
        tensors = {
            name: torch.empty(t.shape, dtype=t.dtype, device="cuda") for name, t in stored.items()
        }
        inputs = [
            torch.empty(shape, device="cuda")
            for shape in [y.shape, (3, 3)][: 1 + (kind == "learned")]
        ]
        x = torch.func.functional_call(layer, tensors, tuple(inputs))
    assert x.device.type == "cuda"
    assert len(x) == len(y)


@each_layer
@pytest.mark.parametrize("backward", ["unrolled", "checkpoint"])
def test_meta_tensors_find_no_host_read_in_the_backward_pass(kind, backward):
    layer, y = small(kind, tol=0, max_iter=3, learn=LEARN[kind], backward=backward)
    layer.to("meta")(y.to("meta")).sum().backward()
    assert all(p.grad.is_meta for p in layer.parameters())
