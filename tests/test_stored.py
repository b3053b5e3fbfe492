"""Layers stored by a release load whole, and with fixed steps give the outputs that they gave.

stored/format_1.safetensors holds each case's `state_dict` with perturbed parameters, its input and
its output, as commit 193303f computed them. With that commit on PYTHONPATH,
`python tests/test_stored.py` writes the file again.
stored/record.py explains the archives beside it.
"""

import functools
import io
import itertools
import zipfile
from pathlib import Path

import pytest
import safetensors.torch
import torch
from stored import record as releases

import ppa_torch as ppa
from ppa_torch import functions, operators

FILE = Path(__file__).parent / "stored" / "format_1.safetensors"
KERNEL = torch.tensor([[1.0, 2.0], [6.0, 3.0], [1.0, 3.0]]) / 16
MATRIX = torch.arange(54.0).square().sin().view(6, 9) / 2
IMAGES, SIGNALS = (2, 2, 7, 8), (3, 6)
MODELS = {
    "open": {"boundary": "open"},
    "reflect l1 box": {"boundary": "reflect", "fidelity": "l1", "bounds": (0.2, 0.8)},
    "joint poisson": {"fidelity": "poisson", "channels": "joint"},
    "anisotropic": {"isotropic": False, "spacing": (2.0, 1.0)},
}


def by_hand(y, lam):
    data = functions.LeastSquares(y, operators.Convolution(KERNEL, y.shape[2:]))
    return ppa.Composite(data, [(functions.TVNorm(lam), operators.Gradient())], y)


def with_a_linear_map(y, lam):
    halve = operators.LinearMap(lambda x: x[..., ::2] + x[..., 1::2], like=y)
    terms = [
        (functions.LeastSquares(halve(y)), halve),
        (functions.TVNorm(lam), operators.Gradient()),
    ]
    return ppa.Composite(functions.Zero(), terms, 0 * y)


def lasso_by_hand(b, A, lam):
    return ppa.Composite(functions.LeastSquares(b, A), [ppa.Term(functions.L1(lam))], b @ A * 0)


def plug_and_play(count, **solver):
    return ppa.PlugAndPlay([torch.nn.Conv2d(2, 2, 3, padding=1) for _ in range(count)], **solver)


def cases():
    """Each case's name, and its builder, its input's shape and the call's other arguments."""
    make = functools.partial
    layers = {
        "deblur": (make(ppa.TVDeblur, KERNEL, 0.02), ["lam", "steps", "kernel"], IMAGES),
        "denoise": (make(ppa.TVDenoise, 0.05), ["lam", "steps"], IMAGES),
        "lasso": (make(ppa.Lasso, MATRIX, 0.1), ["lam", "steps", "dictionary"], SIGNALS),
    }
    for method, each in itertools.product(["admm", "pdhg", "cppa"], [False, True]):
        solver = {"method": method, "tol": 0, "max_iter": 5, "per_iteration": each}
        tail = method + " per_iteration" * each
        for kind, (layer, names, shape) in layers.items():
            for learn in [names] if each else [[], *([name] for name in names), names]:
                build = make(layer, learn=learn, **solver)
                yield f"{kind} {'+'.join(learn)} {tail}", (build, shape, ())
        for name, options in MODELS.items():
            build = make(layers["deblur"][0], learn=["lam", "steps"], **options, **solver)
            yield f"deblur {name} {tail}", (build, IMAGES, ())
        problem = make(ppa.ProblemLayer, positive={"lam": 0.05}, learn="steps", **solver)
        yield f"by hand {tail}", (make(problem, by_hand), IMAGES, ())
        yield (
            f"lasso by hand {tail}",
            (make(problem, lasso_by_hand, free={"A": MATRIX}), SIGNALS, ()),
        )
        yield f"trend {tail}", (make(problem, make(ppa.models.trend_filter, order=1)), SIGNALS, ())
        yield f"tv model {tail}", (make(problem, ppa.models.total_variation), IMAGES, ())
        build = make(plug_and_play, 5 if each else 1, learn="steps", **solver)
        yield f"plug and play {tail}", (build, IMAGES, (KERNEL,))
    long = {"learn": ["lam", "steps"], "tol": 0, "max_iter": 50}
    for backward in ("unrolled", "checkpoint", "implicit"):
        build = make(layers["deblur"][0], backward=backward, **long)
        yield f"deblur long {backward}", (build, IMAGES, ())
    yield "deblur large", (make(layers["deblur"][0], **long), (1, 1, 40, 40), ())
    build = make(ppa.ProblemLayer, with_a_linear_map, positive={"lam": 0.05}, tol=0, max_iter=5)
    yield "linear map", (build, IMAGES, ())
    yield "learned", (make(ppa.LearnedDeblur, 1), (1, 3, 12, 14), (KERNEL, 0.02))
    yield "shipped", (ppa.LearnedDeblur.pretrained, (1, 3, 20, 22), (KERNEL,))


CASES = dict(cases())


@functools.cache
def stored():
    return safetensors.torch.load_file(FILE)


@pytest.mark.parametrize("name", CASES)
def test_a_stored_layer_loads_whole_and_gives_its_output(name):
    build, _, arguments = CASES[name]
    own = {k.split("/")[1]: v for k, v in stored().items() if k.startswith(f"{name}/")}
    y, expected, layer = own.pop("input"), own.pop("output"), build()
    if name != "shipped":
        layer.load_state_dict(own)
    torch.testing.assert_close(layer(y, *arguments), expected, atol=1e-4, rtol=1e-4)


ARCHIVES = {path.stem: zipfile.ZipFile(path) for path in sorted(FILE.parent.glob("*.zip"))}
RECORDED = [
    (commit, *path.split("/"))
    for commit, archive in ARCHIVES.items()
    for path in archive.namelist()
    if path.endswith(("/state_dict", "/module", "/program"))
]


def unpickled(commit, path):
    return torch.load(io.BytesIO(ARCHIVES[commit].read(path)), weights_only=False)


@pytest.mark.parametrize(("commit", "name", "kind"), RECORDED)
def test_what_a_release_stored_loads_and_gives_its_output(commit, name, kind):
    if kind == "state_dict":
        layer = releases.cases()[name][0]()
        layer.load_state_dict(unpickled(commit, f"{name}/state_dict"))
    elif kind == "module":
        layer = unpickled(commit, f"{name}/module")
        assert type(layer).__name__ in repr(layer)
        if name.startswith("shipped"):
            layer.load_state_dict(ppa.PlugAndPlay.pretrained().state_dict())
    elif torch.__version__ < ARCHIVES[commit].comment.decode():
        pytest.skip("torch cannot load a program that a later torch exported")
    else:
        layer = torch.export.load(io.BytesIO(ARCHIVES[commit].read(f"{name}/program"))).module()
    arguments, keywords, expected = unpickled(commit, f"{name}/call")
    x = layer(arguments[0].requires_grad_(), *arguments[1:], **keywords)
    if name.endswith("at the defaults"):  # A solve that stops by itself may take another path.
        assert (x - expected).norm() < 0.02 * expected.norm()
    else:
        torch.testing.assert_close(x, expected, atol=1e-4, rtol=1e-4)
    assert torch.autograd.grad(x.abs().sum(), arguments[0])[0].isfinite().all()


@pytest.mark.parametrize("commit", ARCHIVES)
def test_every_public_class_and_function_is_found_where_a_pickle_names_it(commit):
    assert unpickled(commit, "public").items() <= releases.public_objects().items()


def record():
    tensors = {}
    for name, (build, shape, arguments) in CASES.items():
        torch.manual_seed(0)
        layer, y = build().requires_grad_(False), torch.rand(shape)
        if name != "shipped":
            for key, parameter in layer.named_parameters():
                parameter += torch.randn_like(parameter) * (1.5 if key == "raw_steps" else 0.05)
            tensors |= {f"{name}/{key}": value for key, value in layer.state_dict().items()}
        tensors |= {f"{name}/input": y, f"{name}/output": layer(y, *arguments)}
    safetensors.torch.save_file({k: v.contiguous().clone() for k, v in tensors.items()}, FILE)


if __name__ == "__main__":
    record()
